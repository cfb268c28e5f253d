"""Whatever the bytes, a decoder gives the right values or says why it cannot."""

from contextlib import suppress

import numpy as np
from bag_writing import PERIOD, PIXELS, START, cloud, compressed, image, livox, rows, serialise, store
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from livissfm_ros.recording.decoding.clouds import read_cloud
from livissfm_ros.recording.decoding.images import ImageReader, describe_image
from livissfm_ros.recording.decoding.point_times import infer_point_times, make_scan, sweep_of
from livissfm_ros.recording.sources.messages import BadMessage, parse
from livissfm_ros.recording.sources.source import Message

SIZES = st.sampled_from([0, 1, 2, 3, 4, 12, 16, 48, 64, 192, 1024, 2**16, 2**31, 2**32 - 1])


def through_bytes(message):
    return parse(Message("/topic", message.__msgtype__, 0, serialise(message)))


@given(st.data())
def test_any_layout_gives_back_its_points(data):
    height, order = data.draw(st.integers(1, 3)), data.draw(st.sampled_from("<>"))
    points = data.draw(
        arrays("f4", (height * 5, 3), elements=st.floats(-99, 99, width=32) | st.sampled_from([0, np.nan, np.inf]))
    )
    points[0] = 1
    kinds = dict.fromkeys("xyz", data.draw(st.sampled_from(["f4", "f8"])))
    kinds |= {"intensity": data.draw(st.sampled_from(["u1", "i2", "u2", "u4", "f4", "f8"])), "ring": "u2"}
    values = {"x": points[:, 0], "y": points[:, 1], "z": points[:, 2], "intensity": np.arange(len(points)), "ring": 3}
    fields, offset = {}, 0
    for name in data.draw(st.permutations(list(kinds))):
        offset += data.draw(st.integers(0, 3))
        fields[name] = (order + kinds[name], offset, values[name])
        offset += int(kinds[name][1])
    table = rows(offset + data.draw(st.integers(0, 5)), points, **fields)
    decoded = read_cloud(through_bytes(cloud(START, table, height=height, padding=data.draw(st.integers(0, 7)))))
    kept = np.flatnonzero(np.isfinite(points).all(1) & points.any(1))
    assert_array_equal(decoded.points, points[kept])
    assert_array_equal(decoded.intensity, kept)


@settings(max_examples=200)
@given(
    unit_s=st.sampled_from([1, 1e-3, 1e-6, 1e-9]),
    absolute=st.booleans(),
    start_s=st.sampled_from([0, 0.05, 1, 4000, 1.75e9]),
    period_s=st.sampled_from([0.01, 0.05, 0.1, 0.2, 1]),
    share=st.floats(0.1, 1),
    stamped_at=st.floats(0, 1),
)
def test_point_times_are_recovered_in_any_unit_and_origin(unit_s, absolute, start_s, period_s, share, stamped_at):
    offsets_s = (np.linspace(0, 1, 64) - stamped_at) * share * period_s
    stamps_ns = [round((start_s + index * period_s) * 1e9) for index in range(5)]
    tables = [rows(t=("f8", 12, (offsets_s + absolute * stamp * 1e-9) / unit_s)) for stamp in stamps_ns]
    clouds = [read_cloud(cloud(0, table)) for table in tables]
    times = infer_point_times([sweep_of(*pair) for pair in zip(clouds, stamps_ns)], period_s)
    assert_allclose(make_scan(clouds[3], stamps_ns[3], stamps_ns[3], times).offsets_s, offsets_s, atol=2e-6)


@settings(max_examples=200)
@given(
    st.dictionaries(st.sampled_from(["height", "width", "point_step", "row_step"]), SIZES), SIZES, st.integers(0, 11)
)
def test_declared_cloud_sizes_are_never_trusted(changes, offset, datatype):
    message = cloud(START)
    vars(message).update(changes)
    vars(message.fields[3]).update(offset=offset, datatype=datatype)
    with suppress(BadMessage):
        decoded = read_cloud(through_bytes(message))
        assert len(decoded.points) <= message.height * message.width <= len(message.data) // message.point_step
        assert np.isfinite(decoded.points).all()
        assert np.isfinite(decoded.intensity).all()


@given(
    st.sampled_from(["rgb8", "bgr8", "rgba8", "bgra8"]),
    arrays("u1", 4),
    st.integers(1, 20),
    st.integers(1, 20),
    st.integers(0, 9),
)
def test_any_size_and_step_keeps_the_colour(encoding, colour, width, height, padding):
    pixels = np.tile(colour[["rgba".index(letter) for letter in encoding[:-1]]], (height, width, 1))
    decoded = ImageReader("c").read(through_bytes(image(0, pixels, encoding, padding=padding)), 0).pixels()
    assert_allclose(decoded.astype(int), np.tile(colour[:3], (height, width, 1)), atol=3)


@settings(max_examples=300)
@given(
    st.sampled_from(
        ["rgb8", "mono8", "mono16", "bayer_rggb8", "bayer_bggr16", "yuv422", "nv12", "bgra16", "32FC1", ""]
    ),
    SIZES,
    SIZES,
    SIZES,
    st.sampled_from([0, 1, 2, 3, 4, 6, 12, 48, 192]),
)
def test_declared_image_sizes_are_never_trusted(encoding, width, height, step, size):
    message = image(0)
    vars(message).update(encoding=encoding, width=width, height=height, step=step, data=message.data[:size])
    with suppress(BadMessage):
        assert ImageReader("c").read(message, 0).pixels().shape == (height, width, 3)
        assert width * height <= size


WHOLE = [
    cloud(START, rows(t=("f4", 12, np.linspace(0, 0.1, 64)))),
    livox(START, START),
    image(START, PIXELS[:4, :4]),
    compressed(START),
    compressed(START, form="bayer_rggb8; png", pixels=PIXELS[..., 0]),
]


@settings(max_examples=500)
@given(
    st.sampled_from(WHOLE),
    st.booleans(),
    st.dictionaries(st.integers(0, 230), st.integers(0, 255), max_size=4),
    st.none() | st.integers(0, 300),
)
def test_damaged_bytes_raise_nothing_else(whole, ros1, changes, length):
    data = bytearray(store().cdr_to_ros1(serialise(whole), whole.__msgtype__) if ros1 else serialise(whole))
    for place, value in changes.items():
        data[place % len(data)] = value
    with suppress(BadMessage):
        parsed = parse(Message("/topic", whole.__msgtype__, 0, bytes(data[:length]), ros1))
        if hasattr(parsed, "fields"):
            sweep = sweep_of(decoded := read_cloud(parsed), START)
            scan = make_scan(decoded, START, START, sweep and infer_point_times([sweep], PERIOD * 1e-9))
            assert np.isfinite(scan.points).all()
            assert scan.offsets_s is None or (np.abs(scan.offsets_s) < 2).all()
        else:
            header, pixels = describe_image(parsed), ImageReader("c").read(parsed, 0).pixels()
            assert pixels is None or pixels.shape == (header.height, header.width, 3)
