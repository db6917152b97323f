"""Testing a trained memory with everything frozen, and the report of one run."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from cortorch import plot
from cortorch.data.photos import listed
from cortorch.experiments.glossary import JITSEV
from cortorch.experiments.memory import pictures
from cortorch.experiments.memory.config import WINDOW_STEPS
from cortorch.experiments.memory.faces import by_view
from cortorch.experiments.memory.run import FaceRun, MemoryRun
from cortorch.experiments.report import Picture, Report, Table, against
from cortorch.models import VisualMemory
from cortorch.plot.faces import face_pairs
from cortorch.vision._face_code import correlations

_SHOWN = 40  # faces in the report, and in the comparison with the slow literal integrator
_MISTAKES = 20  # that are shown
_BASELINES = {
    "nearest_neighbour_error": "a search for the nearest training photo",
    "nearest_imagined_error": "a search for the nearest averaged pattern",
}


def _share(which: Tensor) -> float:
    return float(which.cpu().double().mean())


def _spread_over(count: int) -> Tensor:
    return torch.linspace(0, count - 1, min(_SHOWN, count)).round().long()


def _courses(memory: VisualMemory, known: Tensor, failures: Tensor) -> dict[str, Tensor]:
    """Every step of six good recalls and then a failed one: a real failure, or else a face made of several."""
    points = torch.arange(known.shape[1])
    failed = failures[0] if len(failures) else known[points % len(known), points]
    shown = torch.cat([known[torch.tensor([0, 1, 2, 1, 3, 4]) % len(known)], failed[None]])
    course = memory.run(shown, record=True).course
    steps = course["identity"].shape[1]
    signals = memory.signals(shown[-2:, None].expand(-1, steps, -1, -1), {name: p[-2:] for name, p in course.items()})
    return {
        "course_identity": course.pop("identity"),
        "course_parts": torch.stack(list(course.values()), 2),
        "failure_is_real": torch.tensor(len(failures) > 0),
        **{f"signal_{kind}": signal for kind, signal in signals.items() if kind != "identity"},
    }


def _on_unseen_views(run: FaceRun, inputs: Tensor, wrong: Tensor, activity: Tensor) -> dict[str, float]:
    model, person, unseen = run.model, run.faces.person, ~run.trained
    nearest = torch.cdist(inputs[unseen].flatten(1), inputs[~unseen].flatten(1)).argmin(1).cpu()
    recalled, match = (values.cpu() for values in model.match(run.jets[unseen]))
    measures = {
        "unseen_error": _share(wrong[unseen]),
        "nearest_neighbour_error": _share(person[~unseen][nearest] != person[unseen]),
        "unseen_named_rightly": _share((recalled == person[unseen]) & (match >= (model.threshold or -1))),
    }
    if not isinstance(run, MemoryRun):
        answers = model.persons()[correlations(inputs[unseen], model.memory.expected()).argmax(1)].cpu()
        measures["nearest_imagined_error"] = _share(answers != person[unseen])
    elif run.config.imagine and not run.config.jitter:
        nearest = torch.cdist(inputs[unseen].flatten(1), model.encode(run.copies[:, 0]).flatten(1)).argmin(1).cpu()
        answers = nearest if run.merged else person[~unseen][nearest]
        measures["nearest_imagined_error"] = _share(answers != person[unseen])
    if isinstance(run, MemoryRun) and run.config.sleep:
        awake = copy.deepcopy(model.memory)
        run.wake(awake)
        answers = model.persons()[awake.recall(inputs[unseen]).identity].cpu()
        measures["unseen_error_before_sleep"] = _share(answers != person[unseen])
    for name, which in (("right", ~wrong & unseen), ("wrong", wrong & unseen)):
        if which.any():
            measures[f"confidence_when_{name}"] = float(activity[which].mean() / model.usual)
    return measures


def measure(run: FaceRun) -> dict[str, Tensor | float]:
    """The measures, as floats, and what the figures are drawn from."""
    model, memory, trained = run.model, run.model.memory, run.trained
    inputs, person, names = model.encode(run.jets), run.faces.person, model.persons().cpu()
    recall = memory.recall(inputs)
    answers = names[recall.identity.cpu()]
    wrong = answers != person
    first = run.faces.trained(1)
    own_units = model.votes.sum(0).argmax(0) if isinstance(run, MemoryRun) else recall.identity[first]
    half = torch.arange(model.points) % 2 == 0
    half_hidden = names[memory.recall(inputs[trained], hidden=half).identity.cpu()]
    other = copy.deepcopy(memory)
    other.integrator = "fast" if memory.integrator == "literal" else "literal"
    sample = first.nonzero()[_spread_over(len(model.people)), 0]
    measures = {
        "learning_error": _share(wrong[trained]),
        "trained_view_error": _share(wrong[trained]),
        "half_hidden_error": _share(half_hidden != person[trained]),
        "replayed_parts": _share(memory.replay(own_units).parts == recall.parts[first]),
        "integrator_agreement": _share(other.recall(inputs[sample]).identity == recall.identity[sample]),
        "winner_activity": float(recall.confidence[trained].mean()),
        "unknown_threshold": model.threshold or 0.0,
    }
    if not trained.all():
        measures |= _on_unseen_views(run, inputs, wrong, recall.confidence)
    drawn_from = {"wrong": wrong, "answers": answers, **_courses(memory, inputs[first], inputs[wrong])}
    return {**measures, **drawn_from, **(_development(run) if isinstance(run, MemoryRun) else {})}


def _development(run: MemoryRun) -> dict[str, Tensor | float]:
    return {
        "learning_error": float(run.recorded("error")[-WINDOW_STEPS:].mean()),
        "cycles_per_step": torch.tensor(run.cycles_per_step),
        "last_theta": run._thresholds(),
        **{name: run.recorded(name) for name, values in run.history.items() if values and "/" not in name},
        **{f"final_{kind}": weight[0] for kind, weight in run.model.memory.weights().items()},
    }


def _notes(run: FaceRun, wrong: Tensor) -> list[str]:
    notes, person = list(run.faces.notes), run.faces.person
    if lost := sorted(set(person.tolist()) - set(person[run.trained & ~wrong].tolist())):
        names = listed([run.faces.people[number] for number in lost], 10)
        advice = "Resume with more --cycles." if isinstance(run, MemoryRun) else "Is someone there under two names?"
        notes.append(f"Not learned, for even their own photos are not recalled: {names}. {advice}")
    if run.photos_of.max() > 1 and run.config.merge_views:
        notes.append(
            "Knowing which photos belong together guided the learning: each person's were drawn towards their mean, "
            "and the code plays down how they differ."
        )
    if run.config.priming:
        notes.append("Each person's identity unit was primed, so the labels taught it. The learning error says little.")
    if short := int((run.photos_of < run.config.train_views).sum()):
        notes.append(f"People with fewer than {run.config.train_views} photos, all of which were learned: {short}.")
    if run.trained.all():
        notes.append("Every photo was trained on, so nothing was left to test.")
    elif run.config.train_views == 1:
        notes.append("It learned one photo of each person. For a better memory, give it more with --train-views.")
    return notes


def _mistakes(run: FaceRun, answers: Tensor) -> list[Picture]:
    """Each photo that is recalled wrongly, above the first photo of whom it is taken for."""
    faces, wrong = run.faces, (answers != run.faces.person).nonzero()[:, 0].tolist()
    pairs = []
    for photo in wrong[:: len(wrong) // _MISTAKES + (len(wrong) % _MISTAKES > 0) or 1]:
        other = int(answers[photo])
        shown = faces.images[photo, 0], f"{faces.people[faces.person[photo]]}, {faces.views[photo]}"
        taken_for = faces.images[faces.person == other][0, 0] if other >= 0 else torch.zeros_like(shown[0])
        pairs.append((shown, (taken_for, f"taken for {faces.people[other] if other >= 0 else 'no one'}")))
    which = "All" if len(pairs) == len(wrong) else f"{len(pairs)} of the"
    caption = (
        f"{which} {len(wrong):,} photos that are recalled wrongly. Below each is a photo of whom it was taken for."
    )
    return [Picture("mistakes", face_pairs(pairs, "The faces that it got wrong"), caption)] if pairs else []


def report(run: FaceRun) -> Report:
    result, faces, trained = measure(run), run.faces, run.trained
    metrics: dict[str, object] = {name: value for name, value in result.items() if isinstance(value, float)}
    arrays = {name: torch.as_tensor(value).cpu() for name, value in result.items()}
    learned = f"{int(trained.sum()):,} photos of {len(faces.people):,} people"
    verdict, development = f"It learned {learned} at once, as {run.model.votes.shape[1]:,} units.", []
    if isinstance(run, MemoryRun):
        cycles = run.steps * run.cycles_per_step
        verdict = f"After {cycles:,} cycles on {learned}, the learning error is {result['learning_error']:.1%}."
        development = [pictures.error_picture({"this run": [arrays]}), *pictures.development(arrays)]
    tables = []
    if trained.all():
        metrics |= {"unseen_error": None, "nearest_neighbour_error": None}
    else:
        verdict += (
            f" On {int((~trained).sum()):,} unseen views, with everything frozen, the error is "
            f"{result['unseen_error']:.1%}. "
        )
        baselines = {name: float(result[key]) for key, name in _BASELINES.items() if key in result}
        verdict += against(float(result["unseen_error"]), baselines, False, "{:.1%}".format)
        views = by_view(faces, trained, arrays["wrong"])
        rows = [[view, len(errors), f"{100 * _share(errors):.1f}"] for view, errors in views.items()]
        tables.append(Table("Error by view", ["", "photos", "error (%)"], rows))
    if faces.skipped:
        tables.append(Table("Skipped photos", ["photo", "reason"], list(faces.skipped.items())))
    shown = _spread_over(len(faces.views))
    names = [f"{faces.people[faces.person[i]]}, {faces.views[i]}" for i in shown]
    figure = plot.landmarks_on_faces(faces.images[shown, 0], run.places[shown], names)
    caption = "A sample of the aligned photos. The dots should sit on the pupils, the nose and the mouth's corners."
    drawn = [*_mistakes(run, arrays["answers"]), Picture("landmarks", figure, caption)]
    drawn += development + pictures.cycles(arrays)
    return Report(
        "Layered visual memory",
        verdict,
        metrics,
        tables,
        drawn,
        _notes(run, arrays["wrong"]),
        read=[faces.summary(run.config.train_views)],
        paper=JITSEV,
    )
