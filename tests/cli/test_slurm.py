"""The scripts really run, under `sh`, against stand-ins for Slurm's commands that record their arguments."""

import os
import shlex
import shutil
import subprocess
from types import SimpleNamespace

import pytest

from bids_msseg.cli import app, tools
from bids_msseg.dataset import times
from tests.workflow.fakes import Study, write_image

AWKWARD = 'it\'s a "$HOME" `ö` 100%j'


class Cluster:
    def __init__(self, folder, monkeypatch):
        self.study = Study(folder / AWKWARD, monkeypatch)
        self.bin = folder / f"bin {AWKWARD}"
        self.bin.mkdir()
        for name in ("sh", "id", "dirname"):
            (self.bin / name).symlink_to(shutil.which(name))
        for name in ("squeue", "scontrol", "bids-msseg", "singularity"):
            self.answer(name, "")
        self.answer("sbatch", "41;cluster")
        monkeypatch.setenv("PATH", str(self.bin))
        monkeypatch.setattr("bids_msseg.cli.slurm.sysconfig", SimpleNamespace(get_path=lambda _: str(self.bin)))
        for name in ("APPTAINER_CONTAINER", "SINGULARITY_CONTAINER"):
            monkeypatch.delenv(name, raising=False)

    def answer(self, name, text):
        record = r'printf "%s\0" "$PWD" "$@" >> "$0.calls"; echo >> "$0.calls"'
        (self.bin / name).write_text(f"#!/bin/sh\n{record}\nprintf %s {shlex.quote(text)}\n")
        (self.bin / name).chmod(0o755)

    def calls(self, name):
        """The working folder and the arguments of each call since the last look."""
        record = self.bin / f"{name}.calls"
        lines = record.read_text().splitlines() if record.exists() else []
        record.unlink(missing_ok=True)
        return [line.split("\0")[:-1] for line in lines]

    def call(self, *options):
        return tools.main(["slurm", str(self.study.dataset), str(self.study.output), *map(str, options)])

    def submit(self, *options, command="bids-msseg"):
        """Sets `requests` to sbatch's options by script, and returns the arguments of each task and the group job."""
        assert self.call("--submit", *options) == 0
        self.requests = {}
        for folder, _, *words, script in self.calls("sbatch"):
            self.requests[script] = request = dict(word.removeprefix("--").split("=", 1) for word in words)
            last = request.get("array", "0-0").removeprefix("0-").partition("%")[0]
            for index in range(int(last) + 1):
                environment = os.environ | {"SLURM_ARRAY_TASK_ID": str(index)}
                subprocess.run(["sh", script], cwd=folder, env=environment, check=True)
        *tasks, group = [words for _, *words in self.calls(command)]
        return tasks, group


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    cluster = Cluster(tmp_path, monkeypatch)
    cluster.study.add(*(f"sub-{number}_T1w" for number in range(1, 6)))
    return cluster


def labels(tasks):
    return ["".join(app.build_parser().parse_args(words).participant_label) for words in tasks]


def test_a_second_call_submits_only_what_is_unfinished(cluster):
    tasks, _ = cluster.submit("--participants-per-task", 2)
    assert labels(tasks) == ["1", "23", "45"]
    assert cluster.requests["group.sh"]["dependency"] == "afterany:41"
    assert [app.main(tasks[0]), app.main(tasks[2])] == [0, 0]

    tasks, _ = cluster.submit()
    assert labels(tasks) == ["23"]
    assert app.main(tasks[0]) == 0
    assert len(cluster.study.calls) == 5

    tasks, group = cluster.submit()
    assert tasks == [] and group[2] == "group"
    assert "dependency" not in cluster.requests["group.sh"]


def test_whatever_a_run_would_redo_is_unfinished(cluster):
    study = cluster.study
    assert study.run() == 0
    for options in (["--overwrite"], ["--random-seed", 1], ["--lesion-threshold", 0.77]):
        assert labels(cluster.submit(*options)[0]) == ["12345"]
    write_image(study.dataset / "sub-1/anat/sub-1_T1w.nii.gz", seed=99)
    (study.output / "sub-2/anat/sub-2_volumes.tsv").unlink()
    (study.output / "sub-3.html").unlink()
    (study.output / "sub-4/anat/sub-4_failure.json").write_text("{}")
    assert labels(cluster.submit()[0]) == ["1234"]


def test_options_reach_their_level_and_requests_reach_sbatch(cluster):
    tasks, group = cluster.submit(
        *shlex.split("--participant_label sub-1 2 --contrasts t1w --no-shape-model -v --reference-group='not ill'"),
        *shlex.split("--partition gpu --group-partition short --time 1:00:00 --mem 9G --nprocs 4 --gpu a100:1"),
        *shlex.split("--max-running 3 --sbatch-option='--comment=a $study'"),
    )
    task, group = (app.build_parser().parse_args(words) for words in (tasks[0], group))
    assert (task.contrasts, task.no_shape_model, task.device, task.reference_group) == (["T1w"], True, "gpu", None)
    assert (group.contrasts, group.device, group.reference_group) == (None, None, "not ill")
    for call in (task, group):
        assert (call.bids_dir, call.output_dir) == (cluster.study.dataset, cluster.study.output)
        assert (call.participant_label, call.nprocs, call.verbose) == (["1", "2"], 4, True)
    both = {"time": "1:00:00", "mem": "9G", "cpus-per-task": "4", "comment": "a $study"}
    array = both | {"partition": "gpu", "gres": "gpu:a100:1", "array": "0-0%3"}
    assert array.items() <= cluster.requests["participant.sh"].items()
    assert (both | {"partition": "short"}).items() <= cluster.requests["group.sh"].items()
    assert "gres" not in cluster.requests["group.sh"]


@pytest.mark.parametrize(
    ("config", "options"),
    [
        ("MaxArraySize            = 2", []),
        ("MaxArraySize = 2", ["--max-tasks", 4]),
        ("MaxArraySize = 1001\nSchedulerParameters = defer,max_array_tasks=2", []),
        (None, ["--max-tasks", 2]),
    ],
)
def test_tasks_and_their_time_grow_to_fit_the_array_limit(cluster, config, options):
    cluster.answer("scontrol", config) if config else (cluster.bin / "scontrol").unlink()
    assert labels(cluster.submit("--participants-per-task", 1, *options)[0]) == ["12", "345"]
    assert cluster.requests["participant.sh"]["time"] == "50"


def test_each_task_names_only_sessions_that_it_has(cluster):
    cluster.study.add("sub-a_ses-1_T1w", "sub-a_ses-3_T1w", "sub-b_ses-2_T1w")
    tasks, _ = cluster.submit("--participants-per-task", 1, "--session-label", 1, 2)
    assert [app.main(words) for words in tasks] == [0, 0]
    assert [call["T1w"].name[:11] for call in cluster.study.calls] == ["sub-a_ses-1", "sub-b_ses-2"]


def test_an_image_gets_absolute_mounts_and_the_gpu(cluster, monkeypatch):
    dataset, output = cluster.study.dataset, cluster.study.output
    monkeypatch.chdir(dataset.parent)
    image, filters = dataset.parent / "my image.sif", dataset.parent / "filters.json"
    image.touch()
    filters.write_text("{}")
    tasks, _ = cluster.submit("--image", image.name, "--gpu", "--bids-filter-file", filters.name, command="singularity")
    mounts = [f"{dataset}:{dataset}:ro", f"{filters}:{filters}:ro", f"{output}:{output}:rw"]
    assert tasks[0][:9] == ["run", "--nv", *(word for mount in mounts for word in ("--bind", mount)), str(image)]
    assert app.build_parser().parse_args(tasks[0][9:]).bids_filter_file == filters


def test_inside_an_image_the_jobs_run_that_image(cluster, monkeypatch):
    monkeypatch.setenv("APPTAINER_CONTAINER", "/images/app.sif")
    monkeypatch.setenv("BIDS_MSSEG_BAKED_DIR", "/opt/bids-msseg/programs")
    _, group = cluster.submit(command="singularity")
    assert "/images/app.sif" in group and "--nv" not in group


def test_inside_someone_elses_image_the_jobs_run_the_installed_command_and_leave_the_gpus_alone(cluster, monkeypatch):
    monkeypatch.setenv("APPTAINER_CONTAINER", "/images/python.sif")
    tasks, group = cluster.submit()
    assert "/images/python.sif" not in group
    assert tasks and all("--device=cpu" in task for task in tasks)


def test_log_paths_are_safe_from_slurms_patterns(cluster, capsys):
    cluster.submit()
    (folder,) = (cluster.study.output / "logs").iterdir()
    assert cluster.requests["group.sh"]["output"] == str(folder).replace("100%j", "100%%j") + "/group_%j.log"
    cluster.study.output /= "back\\slash"
    assert cluster.call() == 2
    assert "without a backslash" in capsys.readouterr().err


def test_without_submit_it_prints_the_command_that_submits(cluster, capsys):
    assert cluster.call() == 0
    assert cluster.calls("sbatch") == []
    subprocess.run(capsys.readouterr().out, shell=True, check=True)
    assert [call[-1] for call in cluster.calls("sbatch")] == ["participant.sh", "group.sh"]


def test_nothing_is_submitted_beside_jobs_in_the_queue(cluster, capfd):
    cluster.answer("squeue", "40_1")
    assert cluster.call("--submit") == 2
    assert cluster.calls("sbatch") == []
    assert "scancel --name=bids-msseg-" in capfd.readouterr().err


def test_a_refused_array_gets_no_group_job(cluster):
    with (cluster.bin / "sbatch").open("a") as script:
        script.write("exit 1\n")
    assert cluster.call("--submit") == 2
    assert len(cluster.calls("sbatch")) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--no-lesions --samples 3", "no effect"),
        ("--gpu --device cpu", "no effect"),
        ("--covariates none age", "both `none` and names"),
        ("--participant-label 9", "9"),
        ("--predictors edss", "edss"),
        ("--image absent.sif", "does not exist"),
        ("--image / --atlas-dir a,b", "comma"),
    ],
)
def test_a_wrong_call_ends_before_anything_is_written(cluster, capsys, options, message):
    assert cluster.call("--submit", *options.split()) == 2
    assert message in capsys.readouterr().err
    assert not cluster.study.output.exists()


def test_by_default_each_core_gets_the_memory_for_a_worker(cluster):
    cluster.submit()
    assert cluster.requests["participant.sh"]["mem"] == "6G"


def test_a_gpu_gets_the_memory_for_its_own_worker_and_two_that_read_and_write(cluster):
    cluster.submit("--gpu")
    assert cluster.requests["participant.sh"]["mem"] == "9G"


def test_the_users_own_way_of_asking_for_memory_stands_alone(cluster):
    cluster.submit("--sbatch-option=--mem-per-cpu=3G")
    assert [key for key in cluster.requests["participant.sh"] if key.startswith("mem")] == ["mem-per-cpu"]


def test_memory_follows_the_largest_joint_fit_which_freezing_keeps_small(cluster):
    cluster.study.add("sub-01_ses-1_T1w", *(f"sub-02_ses-{n}_T1w" for n in range(8)))
    cluster.submit("--longitudinal")
    assert cluster.requests["participant.sh"]["mem"] == "9G"
    cluster.study.run("--longitudinal", "--session-label", 0)
    tasks, _ = cluster.submit("--longitudinal", "--freeze")
    assert (cluster.requests["participant.sh"]["mem"], "--freeze" in tasks[0]) == ("6G", True)


def test_the_studys_tables_are_read_once_however_many_participants_are_finished(cluster, monkeypatch):
    people, study, read = ("01", "02", "03", "04"), cluster.study, []
    study.add(*(f"sub-{label}_ses-{n}_T1w" for label in people for n in (1, 2)))
    (study.dataset / "participants.tsv").write_text("participant_id\n" + "\n".join(people))
    for label, day in zip(people, (1, 2, 3, 24), strict=True):
        table = f"session_id\tacq_time\n1\t{day}/02/2020\n2\t{day}/03/2021\n"
        (study.dataset / f"sub-{label}/sub-{label}_sessions.tsv").write_text(table)
    assert study.run("--longitudinal") == 0
    real = times.read_table
    monkeypatch.setattr(times, "read_table", lambda path, *rest: read.append(path.name) or real(path, *rest))
    assert cluster.submit("--longitudinal")[0] == []
    assert (read.count("participants.tsv"), read.count("sub-01_sessions.tsv")) == (1, 2)


def test_a_frozen_session_whose_images_are_gone_leaves_no_work(cluster):
    options = ("--longitudinal", "--freeze", "--contrasts", "T1w")
    study = cluster.study.add("sub-01_ses-1_T1w", "sub-01_ses-1_FLAIR", "sub-01_ses-2_T1w")
    assert study.run(*options) == 0
    (study.dataset / "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz").unlink()
    assert (study.run(*options), study.run(*options, "--dry-run"), cluster.submit(*options)[0]) == (0, 0, [])
