import numpy as np
import pytest
import street
from cloud_quality import left_out, removed_shares, stored_result

from livissfm_ros.sensors.rig import Rig


def removed_on_street(folder, rays, remove_moving=True, **motion):
    scans, trajectory, labels = street.drive(rays, **motion)
    result, store = stored_result(scans, Rig(), trajectory, folder)
    removed = left_out(result, store, folder, remove_moving=remove_moving)
    labels = np.concatenate(list(labels.values()))
    return np.bincount(labels, removed) / np.bincount(labels)


def test_a_walking_person_and_the_operator_go_and_the_room_stays(busy_room):
    removed = removed_shares(busy_room)
    assert removed["person"] >= 0.9
    assert removed["operator"] >= 0.99
    assert removed["static"] <= 0.01


@pytest.mark.parametrize(
    "rays",
    [street.spinning(64, -24, 2, 400), street.spinning(16, -15, 15, 900), street.non_repeating(15_000)],
    ids=["64 rings", "16 rings", "non-repeating"],
)
def test_a_van_at_our_own_speed_goes_and_poles_and_the_road_stay(tmp_path, rays):
    removed = removed_on_street(tmp_path, rays, speed=5)
    assert removed[[street.VAN, street.WALKER, street.BONNET]].min() >= 0.9
    assert removed[[street.GROUND, street.WALL, street.POLE]].max() <= 0.01


def test_very_sparse_scans_lose_nothing_static(tmp_path):
    removed = removed_on_street(tmp_path, street.non_repeating(3000), speed=3)
    assert removed[[street.GROUND, street.WALL, street.POLE]].max() <= 0.01
    assert removed[street.WALKER] >= 0.5


def test_the_bonnet_goes_during_a_standstill_too_and_when_moving_things_are_kept(tmp_path):
    removed = removed_on_street(tmp_path, street.non_repeating(5000), remove_moving=False, speed=4, standstill_s=8)
    assert removed[street.BONNET] >= 0.99
    assert removed[[street.VAN, street.WALKER, street.WALL]].max() == 0
    assert removed[street.GROUND] <= 0.001


def test_a_sensor_that_never_moves_keeps_what_is_near_it(tmp_path):
    removed = removed_on_street(tmp_path, street.non_repeating(15_000), speed=0, duration_s=4)
    assert removed[[street.BONNET, street.VAN, street.POLE]].max() <= 0.01
    assert removed[street.WALKER] >= 0.9
