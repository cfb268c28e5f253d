"""Publishes a bag at its real rate, as drivers would. It shares no code with the package."""

import argparse
import time
from importlib import import_module
from pathlib import Path

import rclpy
from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rosbags.highlevel import AnyReader
from rosgraph_msgs.msg import Clock


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("bag", type=Path)
    parser.add_argument("--reliable", action="store_true")
    parser.add_argument("--namespace", default="", help="put before the sensors' topics")
    parser.add_argument("--without", nargs="*", default=[], help="endings of topics to leave out")
    parser.add_argument("--late", nargs="*", default=[], help="endings of topics that are silent for the first 3 s")
    parser.add_argument("--listeners", type=int, default=1, help="to wait for on every sensor topic")
    options = parser.parse_args()
    rclpy.init(args=[])
    node = rclpy.create_node("player")
    reliability = ReliabilityPolicy.RELIABLE if options.reliable else ReliabilityPolicy.BEST_EFFORT
    clock, publishers = node.create_publisher(Clock, "/clock", 1), {}
    with AnyReader([options.bag]) as reader:
        connections = [each for each in reader.connections if not each.topic.endswith(tuple(options.without))]
        for connection in connections:
            package, _, name = connection.msgtype.split("/")
            topic, qos = options.namespace + connection.topic, QoSProfile(depth=100, reliability=reliability)
            if connection.topic == "/tf_static":
                topic, qos = "/tf_static", QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            kind = getattr(import_module(f"{package}.msg"), name)
            publishers[connection.topic] = node.create_publisher(kind, topic, qos)
        while any(publisher.get_subscription_count() < options.listeners for publisher in publishers.values()):
            time.sleep(0.1)
        time.sleep(1)  # a match is known at one end before the other
        start_s = time.monotonic()
        for connection, time_ns, data in reader.messages(connections):
            time.sleep(max(0, start_s + (time_ns - reader.start_time) * 1e-9 - time.monotonic()))
            clock.publish(Clock(clock=rclpy.time.Time(nanoseconds=time_ns).to_msg()))
            if time_ns - reader.start_time > 3e9 or not connection.topic.endswith(tuple(options.late)):
                publishers[connection.topic].publish(bytes(data))
    for publisher in publishers.values():
        publisher.wait_for_all_acked(Duration(seconds=30))
    print("Played.", flush=True)
    time.sleep(600)  # a driver stays, and with it what it has latched


if __name__ == "__main__":
    main()
