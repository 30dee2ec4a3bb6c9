"""Starts a one-node Slurm, takes a study's job array through a requeue, and runs the manual's array for a function.

run.sh calls this in a fresh network namespace.
"""

import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

MANUAL = Path(__file__).resolve().parents[2] / "docs/clusters.md"
STUDY = """
[grid]
n = { start = 1, stop = 60, step = 1 }
[measures]
mean = "BatchQueue(arrivals={1: n}, departures={1: 99}).simulate(events=4e8, seed=seed).number_in_system().mean()"
"""


def output(*command):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, timeout=300).stdout


def fastq(*arguments):
    return output(sys.executable, "-m", "fastq", *arguments)


def wait_for(what, condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)


def start_slurm(home, stack):
    for kind in ("net", "uts"):
        assert os.readlink(f"/proc/self/ns/{kind}") != os.readlink(f"/proc/{os.getppid()}/ns/{kind}"), "use run.sh"
    socket.sethostname("localhost")
    output("ip", "link", "set", "lo", "up")
    output("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # with one address only, localhost does not resolve
    settings = {
        "ClusterName": "fastq",
        "SlurmctldHost": "localhost",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthInfo": f"socket={home}/munge.socket",
        "StateSaveLocation": home / "state",
        "SlurmdSpoolDir": home / "spool",
        "SlurmctldPidFile": home / "controller.pid",
        "SlurmdPidFile": home / "node.pid",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/affinity",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "NodeName": "localhost CPUs=2",
        "PartitionName": "all Nodes=ALL Default=YES",
    }
    (home / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    os.environ["SLURM_CONF"] = str(home / "slurm.conf")
    for folder in ("state", "spool"):
        (home / folder).mkdir()
    log = stack.enter_context((home / "daemons.log").open("w"))

    def daemon(*command):
        process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
        stack.callback(process.terminate)

    output("mungekey", "--create", "--keyfile", home / "munge.key")
    files = [
        f"--{option}={home}/munge.{option.removesuffix('-file')}" for option in ("key-file", "pid-file", "seed-file")
    ]
    daemon("munged", "--foreground", f"--socket={home}/munge.socket", *files)
    wait_for("munge", (home / "munge.socket").exists, 30)
    daemon("slurmctld", "-D")
    daemon("slurmd", "-D")
    wait_for("the node", lambda: "idle" in subprocess.run(["sinfo"], capture_output=True, text=True).stdout, 60)


def workers_of(shard):
    """The number of worker processes under the task that runs this share."""
    table = [line.split(maxsplit=2) for line in output("ps", "-eww", "-o", "pid=,ppid=,args=").splitlines()]
    tasks = {pid for pid, _, command in table if command.endswith(f"--shard {shard}") and "my 'study'" in command}
    return sum(parent in tasks and "popen_loky_posix" in command for _, parent, command in table)


def run_the_manuals_function():
    text = MANUAL.read_text(encoding="utf-8").partition("### A Python function")[2]
    for name, language in (("pool.py", "py"), ("pool.sh", "bash")):
        Path(name).write_text(re.search(f"```{language}\n(.*?)```", text, re.DOTALL)[1])
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    output("sbatch", "--wait", "pool.sh")
    assert "40 done, 0 failed, 0 missing" in fastq("status", "runs")
    output("python", "pool.py")
    assert len(Path("pool.csv").read_text().splitlines()) == 41


def main():
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        home.chmod(0o755)
        os.chdir(home)
        start_slurm(home, stack)
        study, out = home / "my 'study' $HOME.toml", home / "out; with spaces"
        study.write_text(STUDY)
        (home / "job.sh").write_text(fastq("slurm", study, "--out", out, "--shards", 3))

        job = output("sbatch", "--parsable", "job.sh").strip()
        stack.callback(subprocess.run, ["scancel", "--quiet", job])
        wait_for("a first point", lambda: any(out.glob("parts/*.parquet")))
        wait_for("a worker", lambda: workers_of("0/3") > 0)
        assert workers_of("0/3") == 1, "a task with one CPU must start one worker"
        time.sleep(0.5)
        output("scontrol", "requeue", f"{job}_0")
        wait_for("the requeue", lambda: output("squeue", "-h", "-j", f"{job}_0", "-o", "%T").strip() == "PENDING")
        output("scontrol", "update", f"job={job}_0", "StartTime=now")
        wait_for("the array", lambda: not output("squeue", "-h").strip())

        log = (home / f"slurm-{job}_0.out").read_text()
        print(log)
        assert "Stopped" in log, "the requeue must reach fastq, and the log must survive it"
        assert re.search(r"20 points: \d+ computed", log)
        assert "60 done, 0 failed, 0 missing" in fastq("status", out)
        assert " 0 computed" in fastq("run", study, "--out", out)
        fastq("run", study, "--out", home / "unbroken")
        assert (out / "results.csv").read_bytes() == (home / "unbroken/results.csv").read_bytes()
        run_the_manuals_function()
    print("2 passed, 0 failed")


if __name__ == "__main__":
    main()
