"""Image encodings, and the calibration that comes with a bag."""

import struct

import cv2
import numpy as np
import pytest
from bag_writing import (
    COLOURS,
    HEIGHT,
    LIDAR_FROM_CAMERA,
    PIXELS,
    SECOND,
    START,
    WIDTH,
    K,
    calibration,
    compressed,
    everything,
    image,
    images,
    info,
    pose,
    quadrants,
    read,
    scans,
    stamps,
    tf,
    write,
)
from numpy.testing import assert_allclose

from livissfm_ros.errors import InputError

GREY = PIXELS[..., 1]
OPAQUE = np.full((HEIGHT, WIDTH, 1), 255, "u1")


def mosaic(pattern):
    pixels = np.zeros((HEIGHT, WIDTH), "u1")
    for place, colour in enumerate(pattern):
        row, column = divmod(place, 2)
        pixels[row::2, column::2] = PIXELS[row::2, column::2, "rgb".index(colour)]
    return pixels


def yuv(order):
    """BT.601, in studio range."""
    matrix = np.array([[65.481, 128.553, 24.966], [-37.797, -74.203, 112], [112, -93.786, -18.214]]) / 255
    y, u, v = np.moveaxis(np.rint(PIXELS @ matrix.T + [16, 128, 128]).astype("u1"), 2, 0)
    chroma = np.where(np.arange(WIDTH) % 2, v, u)
    return np.dstack([chroma, y] if order == "uyvy" else [y, chroma])


RAW = {
    "rgb8": PIXELS,
    "bgr8": PIXELS[..., ::-1],
    "rgba8": np.dstack([PIXELS, OPAQUE]),
    "bgra8": np.dstack([PIXELS[..., ::-1], OPAQUE]),
    "rgb16": (PIXELS.astype("u2") * 257).astype(">u2"),
    "mono8": GREY,
    "mono16": GREY.astype("u2") * 257,
    "yuv422": yuv("uyvy"),
    "yuv422_yuy2": yuv("yuyv"),
    **{f"bayer_{pattern}8": mosaic(pattern) for pattern in ("rggb", "bggr", "gbrg", "grbg")},
    "bayer_grbg16": mosaic("grbg").astype("u2") << 4,  # twelve bits
}


def with_camera(tmp_path, events, camera_info=None, **settings):
    return read(write(tmp_path, scans() + events + calibration(camera_info)), **settings)


@pytest.mark.parametrize("padding", [0, 5])
@pytest.mark.parametrize("encoding", RAW)
def test_raw_encodings_give_the_right_colours(tmp_path, encoding, padding):
    events = images(lambda stamp: image(stamp, RAW[encoding], encoding, padding=padding), topic="/camera/image_raw")
    reading = with_camera(tmp_path, events)
    assert reading.image_stamps == stamps()
    assert_allclose(
        quadrants(reading.images[0].pixels()), COLOURS[..., [1, 1, 1]] if "mono" in encoding else COLOURS, atol=3
    )


@pytest.mark.parametrize(
    ("form", "pixels"),
    [
        ("jpeg", PIXELS),
        ("png", PIXELS),
        ("rgb8; jpeg compressed bgr8", PIXELS),
        ("rgb8; jpeg compressed rgb8", PIXELS[..., ::-1]),
        ("rgb16; png compressed bgr16", PIXELS.astype("u2") * 257),
        ("bayer_gbrg8; png compressed ", mosaic("gbrg")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_compressed_images_give_the_right_colours(tmp_path, form, pixels):
    reading = with_camera(tmp_path, images(lambda stamp: compressed(stamp, pixels, form)))
    assert_allclose(quadrants(reading.images[0].pixels()), COLOURS, atol=3)


def test_jpeg_is_not_encoded_again(tmp_path):
    assert with_camera(tmp_path, images()).images[0].encoded == compressed(0).data.tobytes()


def declaring(form, width, height):
    def make(stamp):
        message = compressed(stamp, form=form)
        data = bytearray(message.data)
        if form == "png":
            struct.pack_into(">II", data, 16, width, height)
        else:
            struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, height, width)
        message.data = np.frombuffer(data, "u1")
        return message

    return make


def raw_declaring(**values):
    def make(stamp):
        message = image(stamp)
        vars(message).update(values)
        return message

    return make


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (declaring("png", 10**6, 10**6), "the limit is 100,000,000"),
        (declaring("jpeg", 60000, 60000), "the limit is 100,000,000"),
        (raw_declaring(width=10**6, height=10**6), "the limit is 100,000,000"),
        (raw_declaring(height=HEIGHT + 1), "disagrees with its 9216 bytes"),
        (raw_declaring(encoding="yuv411"), "encoding 'yuv411'"),
        (lambda stamp: compressed(stamp, form="h264"), "none of its messages can be read"),
    ],
)
def test_unusable_images_are_refused(tmp_path, make, reason):
    with pytest.raises(InputError, match=f"{reason}.*--no-cameras"):
        with_camera(tmp_path, images(make))


def intrinsics(lens):
    return lens.fx, lens.fy, lens.cx, lens.cy


@pytest.mark.parametrize(
    ("model", "d", "ours"),
    [
        ("plumb_bob", (-0.1, 0.02, 0.001, 0.002, 0.003), "pinhole"),
        ("rational_polynomial", (-0.1, 0.02, 0.001, 0.002, 0.003, 0.01, 0.02, 0.03), "pinhole"),
        ("equidistant", (0.01, 0.02, -0.003, 0.001), "equidistant"),
        ("fisheye", (0.01, 0.02, -0.003, 0.001, 0), "equidistant"),
        ("", (), "pinhole"),
    ],
)
def test_distortion_models_project_as_opencv_does(tmp_path, model, d, ours):
    camera = with_camera(tmp_path, images(), info(model=model, d=d)).camera
    assert camera.lens.model == ours
    assert_allclose(camera.lidar_from_camera, LIDAR_FROM_CAMERA, atol=1e-9)
    points, still, matrix = np.array([[[0.4, -0.3, 1.0]]]), np.zeros(3), info().k.reshape(3, 3)
    project, d = (cv2.fisheye.projectPoints, d[:4]) if ours == "equidistant" else (cv2.projectPoints, d or (0,) * 4)
    assert_allclose(
        camera.lens.project(points[0]).ravel(), project(points, still, still, matrix, np.array(d, float))[0].ravel()
    )


@pytest.mark.parametrize(
    ("camera_info", "expected"),
    [
        (info((100, 104, 62.5, 48.5), size=(128, 96)), K),
        (info((100, 156, 62.5, 73), size=(128, 144), binning=(2, 3)), K),
        (info((50, 52, 131, 44), size=(300, 100), roi=(100, 20, 64, 48)), K),
        (info((100, 104, 162.5, 68.5), size=(300, 200), roi=(100, 20, 128, 96), binning=(2, 2)), K),
        (info(roi=(8, 8, 32, 32)), K),
        (info(size=(0, 0)), K),
    ],
    ids=["scaled", "binned", "cropped", "cropped and binned", "region already applied", "no size"],
)
def test_intrinsics_follow_the_image_size(tmp_path, camera_info, expected):
    lens = with_camera(tmp_path, images(), camera_info).camera.lens
    assert (lens.width, lens.height) == (WIDTH, HEIGHT)
    assert_allclose(intrinsics(lens), expected)


@pytest.mark.parametrize(
    ("camera_info", "reason"),
    [
        (info(size=(128, 72)), "are 64 x 48, but .* 128 x 72, another aspect"),
        (info(model="ftheta"), "distortion model 'ftheta'"),
        (info(model="rational_polynomial", d=[0.1] * 12), "more than the 8"),
    ],
)
def test_calibrations_that_do_not_fit_are_refused(tmp_path, camera_info, reason):
    with pytest.raises(InputError, match=reason):
        with_camera(tmp_path, images(), camera_info)


def test_without_camera_info_the_lens_is_left_to_be_calibrated(tmp_path):
    bag = write(tmp_path, scans() + images() + calibration()[1:])
    assert read(bag).camera.unknown == with_camera(tmp_path, images(), info((0, 0, 0, 0))).camera.unknown == ("lens",)
    reading = read(bag, use_cameras=False)
    assert (len(reading.scans), reading.images, reading.warnings) == (6, [], "")


def projection(baseline_m=0.0):
    return [[45, 0, 30, -45 * baseline_m], [0, 45, 22, 0], [0, 0, 1, 0]]


@pytest.mark.parametrize("rectified", [True, False])
def test_rectified_topics_use_p_and_r(tmp_path, rectified):
    rectified_from_camera = pose((0.02, -0.03, 0.01))
    camera_info = info(d=(-0.2, 0.1, 0, 0, 0), r=rectified_from_camera[:3, :3], p=projection(0.1))
    topic = "/camera/image_rect_color/compressed" if rectified else "/camera/image_corrected/compressed"
    camera = with_camera(tmp_path, images(topic=topic), camera_info).camera
    assert (intrinsics(camera.lens), any(camera.lens.distortion)) == (
        ((45, 45, 30, 22), False) if rectified else (K, True)
    )
    expected = LIDAR_FROM_CAMERA @ np.linalg.inv(rectified_from_camera) if rectified else LIDAR_FROM_CAMERA
    assert_allclose(camera.lidar_from_camera, expected, atol=1e-9)


BASELINE = pose(position=(0.05, 0, 0))


def test_a_stereo_pair_in_one_frame_takes_its_baseline_from_p(tmp_path):
    events = scans() + calibration()[1:]
    for side, baseline_m, turn in (("left", 0, pose((0, 0.02, 0))), ("right", 0.12, pose((0, -0.01, 0)))):
        events += images(topic=f"/stereo/{side}/image_rect/compressed")
        events += [(f"/stereo/{side}/camera_info", START, info(r=turn[:3, :3], p=projection(baseline_m)))]
    left, right = read(write(tmp_path, events)).plan.rig.cameras
    assert (left.name, right.name) == ("stereo_left", "stereo_right")
    assert_allclose(right.lidar_from_camera, left.lidar_from_camera @ pose(position=(0.12, 0, 0)), atol=1e-9)


def test_realsenses_baseline_is_not_added_to_the_right_images_own_frame(tmp_path):
    events = [*scans(), *calibration()[1:], ("/tf_static", START, tf(("camera_optical", "right_optical", BASELINE)))]
    for side, frame, baseline_m in (("infra1", "camera_optical", 0), ("infra2", "right_optical", 0.05)):
        events += images(lambda stamp, frame=frame: compressed(stamp, frame=frame), topic=f"/{side}/image_rect_raw")
        events += [(f"/{side}/camera_info", START, info(p=projection(baseline_m)))]
    left, right = read(write(tmp_path, events)).plan.rig.cameras
    assert_allclose(right.lidar_from_camera, left.lidar_from_camera @ BASELINE, atol=1e-9)


def test_ousters_colour_panorama_is_no_camera(tmp_path):
    panorama = images(lambda stamp: image(stamp, frame="os_lidar"), topic="/ouster/rgb_image")
    reading = read(write(tmp_path, everything() + panorama))
    assert (reading.camera.name, reading.warnings) == ("camera", "")


def test_bayer_images_that_were_made_grey_stay_grey(tmp_path):
    grey = np.tile(np.array([[200, 120], [120, 40]], "u1"), (HEIGHT // 2, WIDTH // 2))
    events = images(lambda stamp: compressed(stamp, grey, "bayer_rggb8; jpeg compressed mono8"))
    assert not np.ptp(read(write(tmp_path, scans() + events + calibration())).images[0].pixels(), axis=2).any()


@pytest.mark.parametrize(("scale", "binning", "size"), [(1, 2, 2), (2, 0, 1)], ids=["made while binned", "stale"])
def test_a_principal_point_far_off_centre_is_named_and_left_as_given(tmp_path, scale, binning, size):
    given = info(np.multiply(K, scale), size=(WIDTH * size, HEIGHT * size), binning=(binning, binning))
    reading = read(write(tmp_path, scans() + images() + calibration(given)))
    assert "principal point of camera" in reading.warnings
    assert reading.camera.lens.fx == K[0] * scale / size


@pytest.mark.parametrize("topic", ["/tf_static", "/tf", "/robot/tf_static"])
def test_transforms_are_chained(tmp_path, topic):
    base_from_lidar, base_from_mount = pose((0.1, 0.2, 1.0), (1, 2, 3)), pose((-0.5, 0.1, 0), (0, 1, 0))
    mount_from_camera = np.linalg.inv(base_from_mount) @ base_from_lidar @ LIDAR_FROM_CAMERA
    links = [
        ("mount", "/camera_optical", mount_from_camera),
        ("/base_link", "lidar", base_from_lidar),
        ("base_link", "mount", base_from_mount),
    ]
    events = scans() + images() + calibration()[:1] + [(topic, stamp, tf(link)) for stamp, link in zip(stamps(), links)]
    events += [("/tf", stamp, tf(("odom", "base_link", pose(position=(i, 0, 0))))) for i, stamp in enumerate(stamps())]
    assert_allclose(read(write(tmp_path, events)).camera.lidar_from_camera, LIDAR_FROM_CAMERA, atol=1e-9)


def test_a_camera_that_starts_to_move_is_refused(tmp_path):
    links = [("/tf", START + i * SECOND, tf(("lidar", "camera_optical", pose((0, 0, i > 30))))) for i in range(40)]
    with pytest.raises(InputError, match="moves against the LiDAR"):
        read(write(tmp_path, scans() + images() + calibration()[:1] + links))


def test_unjoined_and_circular_transforms_leave_the_extrinsic_to_be_calibrated(tmp_path):
    loop = ("/tf_static", START, tf(("a", "camera_optical", pose()), ("camera_optical", "a", pose())))
    assert read(write(tmp_path, scans() + images() + calibration()[:1] + [loop])).camera.unknown == ("pose",)


def test_user_masks(tmp_path):
    bag, file = write(tmp_path, everything()), tmp_path / "mask.png"
    cv2.imwrite(str(file), np.array([[255, 255], [0, 255]], "u1"))
    for name in ("camera", "/camera/image_raw/compressed"):
        assert read(bag, masks=[f"{name}={file}"]).camera.mask.tolist() == [[True, True], [False, True]]
    with pytest.raises(InputError, match="The cameras are: camera"):
        read(bag, masks=[f"front={file}"])
    with pytest.raises(InputError, match="no such image"):
        read(bag, masks=[f"camera={file}.gone"])
