"""What a run must redo. The participant level and the Slurm tool both ask here, and nothing here writes a file."""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from bids_msseg.corrections.pending import corrections_are_due
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives import integrity
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.saved import POST_CONTRAST, SavedScan
from bids_msseg.derivatives.staging import ScanFiles, ScanStore
from bids_msseg.errors import InputError
from bids_msseg.workflow.participant.freezing import (
    UNFREEZE,
    damage_error,
    evident_damage,
    identities,
    is_frozen,
    references_of,
    saved_as,
)
from bids_msseg.workflow.participant.job import Job, report_path
from bids_msseg.workflow.participant.joining import joinable, sessions_to_compare
from bids_msseg.workflow.participant.provenance import (
    AGAINST,
    THRESHOLD,
    TOGETHER,
    Record,
    deciding_settings,
    describe_request,
    describe_requests,
    determinants,
    notes_of,
    saved_record,
    t1_difference,
    trained_parts,
)

# The flags that are not named after their setting, and whether giving them makes it true.
_SWITCHES = {
    "lesions": ("--no-lesions", False),
    "shape_model": ("--no-shape-model", False),
    "lesion_masks": ("--lesion-masks", True),
}


class Action(Enum):
    """From the most work to the least."""

    SEGMENT = auto()
    # Write again, from the saved fit, what depends on the threshold, the post-contrast T1w, the spaces and the
    # regions.
    REWRITE = auto()
    # Bring the verdict up to date: its notes on the choice of images, and any record of a later run that failed.
    ANNOTATE = auto()
    SKIP = auto()
    # Frozen, whatever is asked for.
    KEEP = auto()


class Plan(NamedTuple):
    """Each reason completes a sentence that ends in "because". A scan without an earlier result has none."""

    action: Action
    reasons: tuple[str, ...] = ()


def requests_of(scans: Sequence[Scan], references: Sequence[SavedScan], job: Job) -> list[Record]:
    """For each scan of one fit. One that follows frozen `references` must be segmented as they were."""
    if not references:
        return describe_requests(scans, job)
    request = describe_request(scans[0], job, joint=True)
    old, new = deciding_settings(references[-1].provenance()), deciding_settings(request)
    if changed := [
        _setting_changed(name, old[name], new[name]) for name in old if old[name] != new.get(name, old[name])
    ]:
        raise InputError(
            f"It cannot be compared with the frozen {references[-1].name}, because {' and '.join(changed)}. "
            f"Give the options of that run, {UNFREEZE}."
        )
    return [request | {AGAINST: identities(references)}]


def decide(scans: Sequence[Scan], requests: Sequence[Record], job: Job) -> list[Plan]:
    """For each scan of one fit. If any session has to be segmented, all are."""
    plans = [
        _decide(ScanStore(job.output_dir, scan).files, scan, request, job)
        for scan, request in zip(scans, requests, strict=True)
    ]
    if not (refitted := [plan for plan in plans if plan.action is Action.SEGMENT]):
        return plans
    reasons = tuple(dict.fromkeys(reason for plan in refitted for reason in plan.reasons))
    if not reasons and len(refitted) < len(scans):
        reasons = ("a session has no result",)
    return [Plan(Action.SEGMENT, reasons)] * len(scans)


def changes_are_due(scans: Sequence[Scan], job: Job) -> bool:
    """Whether the changes between one participant's sessions are still to be measured.

    Replacing a session's result removes the changes, so of what they depend on only the times need comparing. Frozen
    changes are due only when their sessions differ.
    """
    if not job.longitudinal or (len(scans) < 2 and not job.freeze):
        return False
    files = ChangeFiles(job.output_dir, scans[0].participant)
    try:
        plan, record = sessions_to_compare(scans, job), files.record()
    except InputError:
        return True
    if job.freeze:
        return bool(files.frozen_damage()) or _members(plan) != _members(record)
    if plan is None or record is None:
        return plan is not None
    complete = all((files.folder / name).exists() for name in record["Outputs"]) and not files.damage(thorough=True)
    return not complete or any(record.get(key) != value for key, value in plan.items())


def _members(changes: Record | None) -> tuple[list[str], list[str]] | None:
    return ([entry["Session"] for entry in changes["Sessions"]], changes.get("LeftOut", [])) if changes else None


def report_is_due(participant: str, job: Job) -> bool:
    """Whatever changes a result removes the report, so one that is there and whole is current."""
    try:
        with report_path(job.output_dir, participant).open("rb") as page:
            page.seek(-16, 2)
            return b"</html>" not in page.read()
    except OSError:
        return True


def has_work(scans: Sequence[Scan], job: Job) -> bool:
    """Whether a run would do anything for the participant whose scans these are."""
    participant = scans[0].participant
    if job.overwrite or report_is_due(participant, job) or corrections_are_due(job.output_dir, participant):
        return True
    if any(evident_damage(saved_as(scan, job)) if is_frozen(scan, job) else scan.problem for scan in scans):
        return True
    try:
        plans = foresee(scans, job).values()
    except InputError:
        return True
    return any(plan.action not in (Action.SKIP, Action.KEEP) for plan in plans) or changes_are_due(scans, job)


def foresee(scans: Sequence[Scan], job: Job) -> dict[str, Plan]:
    """What a run would do with each of one participant's scans that has no problem, if all images can be read."""
    plans = {scan.name: Plan(Action.KEEP, unheeded(scan, job)) for scan in scans if is_frozen(scan, job)}
    together = joinable(scans, job)
    alone = [scan for scan in scans if scan not in together and scan.name not in plans and scan.problem is None]
    for fit in (together, *([scan] for scan in alone)):
        decided = decide(fit, requests_of(fit, references_of(fit[0], job) if fit else [], job), job)
        plans |= {scan.name: plan for scan, plan in zip(fit, decided, strict=True)}
    return plans


def unheeded(scan: Scan, job: Job) -> tuple[str, ...]:
    """What this run asks of a frozen scan otherwise than its result was made. A later version is to be expected."""
    if not scan.images or (earlier := saved_record(ScanStore(job.output_dir, scan).files)) is None:
        return ()
    old, new = determinants(earlier), determinants(request := describe_request(scan, job))
    changed = [name for name in old if old[name] != new.get(name, old[name]) and name not in trained_parts(earlier)]
    reasons = [_setting_changed(n, old[n], new[n]) if n in request["Settings"] else f"{n} changed" for n in changed]
    reasons += ["its contrasts changed"] * (earlier["Contrasts"] != request["Contrasts"])
    reasons += filter(None, [t1_difference(earlier, request)] * (POST_CONTRAST in {*earlier, *request}))
    return (*reasons, *["other regions or spaces are asked for"] * (not job.mapped.is_answered_by(earlier)))


def frozen_fault(scan: Scan, job: Job) -> str | None:
    """The damage to a frozen result, with its remedy. Its images may have been deleted to save space."""
    saved = saved_as(scan, job)
    damage = evident_damage(saved) or list(
        integrity.damaged_files(saved.folder, saved.provenance(), integrity.scan_has_all_rows, thorough=True)
    )
    return str(damage_error(saved, damage)) if damage else None


def _decide(files: ScanFiles, scan: Scan, request: Record, job: Job) -> Plan:
    if not (files / "dseg.json").exists():
        return Plan(Action.SEGMENT)
    if (earlier := saved_record(files)) is None:
        return Plan(Action.SEGMENT, (f"{(files / 'dseg.json').name} is damaged",))
    if job.overwrite:
        return Plan(Action.SEGMENT, ("--overwrite was given",))
    if reasons := tuple(_differences(earlier, request)) or tuple(_faults(files, earlier)) or _unreadable(scan, job):
        return Plan(Action.SEGMENT, reasons)
    if (old := earlier["Settings"][THRESHOLD]) != job.settings.threshold:
        return Plan(Action.REWRITE, (_setting_changed(THRESHOLD, old, job.settings.threshold),))
    if reason := t1_difference(earlier, request):
        return Plan(Action.REWRITE, (reason,))
    if not job.mapped.is_answered_by(earlier):
        return Plan(Action.REWRITE, ("other regions or spaces are asked for",))
    notes = read_json_object(files / "qc.json").get("Notes", [])
    if (files / "failure.json").exists() or notes != notes_of(scan, earlier):
        return Plan(Action.ANNOTATE)
    return Plan(Action.SKIP)


def _faults(files: ScanFiles, record: Record) -> Iterator[str]:
    if missing := [name for name in record["Outputs"] if not (files.folder / name).exists()]:
        yield f"{missing[0]} is missing" if len(missing) == 1 else f"{len(missing)} of its files are missing"
    for sentence in integrity.damaged_files(files.folder, record, integrity.scan_has_all_rows, thorough=True):
        yield sentence.removesuffix(".")


def _unreadable(scan: Scan, job: Job) -> tuple[str, ...]:
    """Whatever makes the readers refuse a result must be repaired here, since that is what they advise."""
    quality = SavedScan(job.output_dir, scan.participant, scan.session).quality()
    return (quality["Reasons"][0].removesuffix("."),) if quality["Status"] == "damaged" else ()


def _differences(earlier: Record, request: Record) -> Iterator[str]:
    """What was asked for otherwise, in ways that need a new fit."""
    old, new = determinants(earlier), determinants(request)
    changed = [name for name in old | new if old.get(name) != new.get(name) and name != THRESHOLD]
    # Another setting or version can bring other masks or networks with it, which then go without saying.
    if settings := [name for name in changed if name in request["Settings"]]:
        yield from (_setting_changed(name, old.get(name), new.get(name)) for name in settings)
        return
    sessions = list(_session_differences(earlier.get(TOGETHER, {}), request.get(TOGETHER, {})))
    if AGAINST in earlier and AGAINST not in request:
        sessions = ["--freeze was dropped"]
    replaced = [f"{name} changed" for name in changed if name in old and name in new]
    yield from replaced or sessions or (f"{name} {'was added' if name in new else 'is left out'}" for name in changed)
    if request["Settings"]["save_probabilities"] and not earlier["Settings"]["save_probabilities"]:
        yield "--save-probabilities was added"


def _setting_changed(name: str, old: Any, new: Any) -> str:
    if name in _SWITCHES:
        flag, sets_true = _SWITCHES[name]
        return f"{flag} was {'added' if bool(new) == sets_true else 'dropped'}"
    old, new = ("the default" if value is None else value for value in (old, new))
    return f"--{name.replace('_', '-')} changed from {old} to {new}"


def _session_differences(old: Record, new: Record) -> Iterator[str]:
    if old and not new:
        yield "it is no longer fitted together with other sessions"
    elif new and not old:
        yield "the sessions are now fitted together"
    else:
        for name in (name for name in old | new if old.get(name) != new.get(name)):
            yield f"{name} {'was added' if name not in old else 'changed' if name in new else 'is now left out'}"
