"""``cortorch analyze``: whatever of the paper's analysis a recording allows."""

from __future__ import annotations

from cortorch.experiments.config import config_text
from cortorch.experiments.folder import RunFolder
from cortorch.experiments.ranks import is_first_rank
from cortorch.experiments.report import Report, write_report
from cortorch.experiments.synchrony import groups, pairs, readout, sets, units
from cortorch.experiments.synchrony.config import AnalyzeConfig
from cortorch.experiments.synchrony.study import Study


def analyze(kind: type[Study], config: AnalyzeConfig, folder: RunFolder) -> Report | None:
    if not is_first_rank():
        return None
    folder.check_resumable(config, ())
    study = kind(config)
    responses = units.measure(study)
    further_pages = units.describe(study, responses)
    study.attempt("decoding", units.decode, responses)
    # An InputError in these two comes from the settings, and is the user's to mend. Later, it means too little data.
    study.attempt("tuning", pairs.tune, strict=True)
    study.attempt("synchrony", pairs.synchronise, strict=True)
    for part in study.each_array():
        part.attempt("tuning against synchrony", pairs.relate)
        part.attempt("the two sets of stimuli", sets.compare)
        part.attempt("clustering", groups.cluster)
        part.attempt("clusters against synchrony", groups.match)
    study.attempt("the category read-out", readout.read_out)
    study.report.pictures += further_pages
    study.report.verdict = " ".join(study.findings + ["No pair could be tested for synchrony."] * (study.pairs is None))
    study.report.files["pairs.csv"] = pairs.table(study)
    folder.begin(config)
    write_report(folder.path, study.report, config_text(config, folder.name))
    return study.report
