"""What only a real process shows: imports, signals, pipes and terminals."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and terminals")

# Stands in for slow work at some place: says that it is there, then does not return by itself.
STALL = """
import hashlib, time
def stall(*args, **options):
    print("there", flush=True)
    {}
"""
IN_PYTHON = STALL.format("time.sleep(600)")
IN_COMPILED_CODE = STALL.format("hashlib.pbkdf2_hmac('sha256', b'', b'', 2**31 - 1)")
STUBBORN_IMPORT = """
class Finder:
    def find_spec(self, name, *rest):
        while name == "torch":
            try:
                stall()
            except BaseException:
                pass
sys.meta_path.insert(0, Finder())
"""
FORECAST = "forecast sales.csv -H 2 --config paper -q -o out.csv"


def test_help_and_argument_errors_import_nothing_heavy():
    code = """
import sys
from gpts.cli import arguments, main
assert main(["--help"]) == 0 and main(["--version"]) == 0 and main([]) == 2
for name in arguments._COMMANDS:
    assert main([name, "--help"]) == 0 and main([name]) == 2
assert not {"torch", "pandas", "numpy"} & set(sys.modules)
assert main(["forecast", "absent.csv", "-H", "1"]) == 1 and "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(line.startswith("gpts: error: ") for line in done.stderr.splitlines())


@pytest.mark.parametrize(
    ("line", "before"),
    [
        (FORECAST, IN_PYTHON + STUBBORN_IMPORT),
        (
            "evaluate sales.csv -o out.csv",
            IN_COMPILED_CODE + "import gpts.cli.files as f; f.read_keyed = stall",
        ),
        (FORECAST, IN_PYTHON + "from gpts.engine.runner import Runner; Runner.checkpoint = stall"),
        ("evaluate sales.csv --train sales.csv -q -o out.csv", IN_PYTHON + "import os; os.fsync = stall"),
    ],
    ids=["import", "read", "fit", "write"],
)
def test_ctrl_c_leaves_the_earlier_output(spawn, sales, tmp_path, line, before):
    sales.assign(cutoff="2014-12-01" if "--train" not in line else sales.ds.iloc[30]).to_csv(
        tmp_path / "sales.csv", index=False
    )
    (tmp_path / "out.csv").write_text("earlier")
    process = spawn(line, before, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    assert process.stdout.readline() == "there\n", process.stderr.read()
    process.send_signal(signal.SIGINT)
    _, said = process.communicate(timeout=60)
    assert (process.returncode, said) == (130, "gpts: interrupted\n")
    assert (tmp_path / "out.csv").read_text() == "earlier"
    assert sorted(os.listdir(tmp_path)) == ["out.csv", "sales.csv"]


def test_a_closed_pipe_is_quiet():
    command = [sys.executable, "-m", "gpts", "dataset", "m1-monthly"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"unique_id,ds,y\n"
        process.stdout.close()
        assert process.stderr.read() == b""
        assert process.wait() in (0, 141)


@pytest.mark.parametrize("quiet", [False, True])
def test_a_terminal_gets_a_progress_bar(run, sales, monkeypatch, quiet):
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with open(terminal, "w") as stderr, open(screen, "rb", buffering=0) as shown:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stderr)
            assert len(run("forecast sales.csv -H 2 --config paper" + " -q" * quiet).table()) == 6
        print("end", file=stderr, flush=True)
        text = b""
        while not text.endswith(b"end\r\n"):
            text += shown.read(4096)
    assert (b"fitting" in text) != quiet
