"""The bag reader node. It reads and decodes as the command line does, and streams the frames to a mapping node."""

from rclpy.node import Node

from livissfm_ros.errors import InputError
from livissfm_ros.jobs.identity import recording_identity
from livissfm_ros.recording.calibration import calibration_for
from livissfm_ros.recording.planning.decoder import Decoder, read_frames
from livissfm_ros.recording.planning.survey import survey
from livissfm_ros.recording.sources.recording import open_recording
from livissfm_ros.ros.link import Sender
from livissfm_ros.ros.parameters import declare_parameters
from livissfm_ros.ros.rosbag2_source import rosbag2_backend


class ReaderNode:
    def __init__(self, node: Node) -> None:
        self._node, self._parameters = node, declare_parameters(node, ("bag", "calib", "link"))
        if not (link := self._parameters.arguments["link"]):
            raise InputError("Give this node and its mapping node the same `link` parameter, such as link:=bag.")
        self._link = Sender(node, link)

    def run(self) -> None:
        link, settings, bags = self._link, self._parameters.settings.input, self._parameters.paths("bag")
        calibration = calibration_for(self._parameters.paths("calib"), settings.use_cameras)
        with open_recording(bags, rosbag2_backend, settings.scan_rate_hz) as recording:
            plan = survey(recording, settings, calibration, self._parameters.settings.output.frame == "earth")
            link.tell(plan=plan.to_json(), source=recording_identity(bags), settings=settings.model_dump(mode="json"))
            decoder = Decoder(plan)
            # The mapping node asks for nothing if it has mapped this recording before.
            link.wait(lambda: link.peer.get("wanted") or link.peer.get("done"))
            if not link.peer.get("done"):
                for frame in read_frames(recording, decoder):
                    link.send(frame)
                name = ", ".join(path.absolute().name for path in bags)
                link.tell(sent=link.sent, summary=decoder.summary() | {"recording": name})
                self._node.get_logger().info(f"Sent all {link.sent} scans and images.")
        link.wait(lambda: link.peer.get("done"))

    def interrupt(self) -> bool:
        return False

    def failed(self, message: str, status: int) -> None:
        self._link.tell_last(failure=message, status=status)
