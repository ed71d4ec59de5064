"""Settings name the classes in the registry, whatever else has been defined or imported."""

import pytest
from run_cases import own, scenario

import otfs_torch as ot
from otfs_torch import experiments, interop
from otfs_torch._config import Reader, describe
from otfs_torch._config.registry import FAMILIES, family_of


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_every_exported_part_is_registered(family):
    exported = {name: getattr(m, name) for m in (ot, interop, experiments) for name in m.__all__}
    parts = {
        name: kind
        for name, kind in exported.items()
        if isinstance(kind, type) and issubclass(kind, family) and kind is not family
    }
    assert family_of(family) == parts


def test_new_subclasses_change_nothing():
    def observed():
        link = ot.load_model("pilot-32x16")
        names = [list(family_of(family)) for family in FAMILIES]
        return describe(link, {}), experiments.load_scenario(scenario()).settings(), names

    before = observed()
    bases = ot.Grid, ot.Link, ot.RappAmplifier, ot.Detector, ot.QAM, ot.RandomPaths
    added = [type("New", (base,), {"__module__": "otfs_torch.new"}) for base in bases]
    assert observed() == before
    del added


def test_only_a_member_of_a_family_is_described_with_its_type():
    assert describe(ot.QAM(16)) == {"type": "QAM", "order": 16}
    assert describe(ot.RappAmplifier(2, 3)) == {"backoff_db": 2, "smoothness": 3}


def test_a_detector_is_never_taken_from_another_family():
    reader = Reader("file", allow_imports=True)
    with pytest.raises(ValueError, match="unknown type 'qam'.*choices: Adaptive.*CNNDetector, EP"):
        reader.arguments(ot.Link, {"detector": {"type": "qam", "order": 4}}, {"grid": None})
    assert reader.arguments(ot.Link, {"detector": own("Scaled")}, {"grid": None})["detector"].gain
