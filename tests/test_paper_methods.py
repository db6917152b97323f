"""The authors' own ways to measure: the memory's test and speed, layer 4's bars, and the ring's criteria."""

import collections
import copy
import math

import pytest
import torch

from cortorch.experiments.layer4 import orientation
from cortorch.experiments.layer4.train import Layer4Config, Layer4Experiment
from cortorch.experiments.memory import paper_protocol, paper_tables
from cortorch.experiments.memory.faces import Faces
from cortorch.experiments.memory.reproduce import MemoryReproduceConfig, MemoryReproduction
from cortorch.experiments.ring import reproduce as ring
from cortorch.models import VisualMemory

CPU = torch.device("cpu")


def faces_of(person, views):
    return Faces(sorted(set(map(str, person))), torch.tensor(person), views, None, None, [], None, {})


def test_the_papers_protocol_moves_the_thresholds_of_a_copy_and_no_weight(monkeypatch):
    memory, inputs, copies = VisualMemory(2, 8, 5, 5, generator=0), torch.rand(5, 2, 8), []
    memory(inputs.repeat(4, 1, 1))
    before, deepcopy = copy.deepcopy(memory.eval().state_dict()), copy.deepcopy
    monkeypatch.setattr(copy, "deepcopy", lambda *args: copies.append(deepcopy(*args)) or copies[-1])
    assert paper_protocol.winners_with_live_thresholds(memory, inputs, 0).shape == (50, 5)
    torch.testing.assert_close(memory.state_dict(), before, rtol=0, atol=0)
    changed = {name for name, value in copies[-1].state_dict().items() if not value.equal(before[name])}
    assert changed == {"cycles", *(f"columns.{name}.threshold.theta" for name in memory.columns)}


def test_the_protocol_scores_each_photo_among_one_view_of_everyone():
    class Echo(torch.nn.Module):
        projections = ()

        def forward(self, inputs):
            assert len(inputs) == 3
            return inputs

    faces = faces_of([0, 0, 0, 1, 1, 2, 2], ["a", "b", "c", "a", "c", "a", "b"])
    assert paper_protocol.kinds_of_view(faces).tolist() == [0, 1, 2, 0, 2, 0, 1]
    assert paper_protocol.kinds_of_view(faces._replace(views=list("abcdefg"))).tolist() == [0, 1, 2, 0, 1, 0, 1]
    winners, names = torch.eye(3)[[2, 2, 0, 0, 1, 1, 1]], torch.tensor([1, 2, 0])
    assert paper_protocol.protocol_errors(Echo(), names, winners, faces, 0).tolist() == [0, 0, 1, 0, 1, 0, 0]


def test_the_speed_of_learning_is_read_from_planted_curves():
    def runs(*falls, floor):
        return [
            {"error": (torch.arange(60) < fall).double().clamp(min=floor), "cycles_per_step": 100} for fall in falls
        ]

    results = {paper_tables.RECURRENT: runs(10, 14, floor=0.07), paper_tables.FEED_FORWARD: runs(20, 24, floor=0.0)}
    found = paper_tables.learning_speed(results)
    assert found.table.rows[2][:3] == ["10%", "2.0 ± 0.3", "3.0 ± 0.3"] and found.table.rows[3][1] == "not reached"
    saved = found.metrics["cycles_saved_by_recurrence"]
    assert saved["10%"] == pytest.approx(1 / 3) and math.isnan(saved["5%"]) and "33% fewer" in found.sentence


@pytest.mark.paper
def test_by_the_papers_protocol_the_feed_forward_memory_knows_londons_smiles(data):
    config = MemoryReproduceConfig(data=str(data / "london_faces"), layout="by-view", people=40)
    paper = MemoryReproduction(config, CPU)
    runs = [paper.job(paper.settings()[paper_tables.FEED_FORWARD], seed) for seed in range(3)]
    assert sum(run["paper_protocol_error"] for run in runs) / 3 <= 0.08


def test_the_width_of_planted_tuning():
    apart = (orientation.ANGLES[:, None] - torch.tensor([0.5, 70.5]) + 90) % 180 - 90
    curves = torch.cat([(apart.abs() < 20).double(), torch.zeros(180, 1)], 1)
    sinc = math.sin(math.radians(40)) / math.radians(40)
    assert orientation.sharpness(curves) == pytest.approx((sinc, 40, 2), rel=1e-3)


def test_the_two_methods_share_only_the_last_minicolumns_bars():
    experiment = Layer4Experiment(Layer4Config(minicolumns=7, updates=5), CPU)
    experiment.run()
    text, long_bars, program = orientation.tuning_curves(experiment).values()
    assert text.equal(experiment.measure()["tuning"])
    assert [torch.equal(*pair) for pair in zip(long_bars.T, program.T, strict=True)] == [False] * 6 + [True]


@pytest.mark.paper
def test_layer4_is_sharply_tuned_by_the_programs_method_alone():
    experiment = Layer4Experiment(Layer4Config(), CPU)
    experiment.run()
    text, _, program = map(orientation.sharpness, orientation.tuning_curves(experiment).values())
    assert text.selectivity < 0.35 and program.selectivity > 0.6 and program.width < text.width / 2


def test_the_rings_roughness_is_judged_seed_by_seed():
    def runs(*roughness):
        return [collections.defaultdict(lambda: torch.tensor(0.0), roughness=torch.tensor(r)) for r in roughness]

    results = dict.fromkeys(ring.SETTINGS, runs(1.0, 1.0)) | {ring.ROUGH: runs(3.0, 1.0)}
    assert [values.tolist() for name, values, *_ in ring.criteria(results) if "roughness" in name] == [[3, 1]]
