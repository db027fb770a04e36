"""The run directory."""

import errno
import itertools
import os
import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from flare.errors import FlareError
from flare.files import write_text

CONFIG = "config.yaml"
RUNS = Path("runs")


def run_of(checkpoint: str) -> Path | None:
    """The run directory that a checkpoint lies in."""
    folder = Path(checkpoint).parent
    run = folder.parent if folder.name == "checkpoints" else folder.resolve().parent
    return run if (run / CONFIG).is_file() else None


@contextmanager
def claimed(out: Path | None, name: str, config: str, continued: bool, writer: bool = True) -> Iterator[Path]:
    """A directory for a run, with its config in it. A new run that is refused at its start leaves nothing.

    Args:
        out: The directory, which must be free unless the run is `continued`. None takes a free one under `runs`.
        name: What to call it there.
        config: The text of the config.
        continued: Whether this finishes the run that is in `out`.
        writer: False for the further processes of a run, which write nothing.
    """
    if not writer:
        yield out or RUNS / name
        return
    try:
        run = out if out and continued else _create(out, name)
        lock = FileLock(run / ".lock", blocking=False).acquire()
    except Timeout:
        raise FlareError(f"Another fit is at work in {out}. Wait for it, or stop it.") from None
    except OSError as error:
        raise FlareError(f"Cannot write in {out or RUNS}: {error.strerror or error}. Choose another --out.") from error
    before = (run / CONFIG).read_text(encoding="utf-8") if continued else None
    try:
        with lock:
            write_text(run / CONFIG, config)
            yield run
    except FlareError:
        if before is not None and before != config:
            write_text(run / CONFIG, before)
        elif not continued and {path.name for path in run.iterdir()} <= {CONFIG, ".lock", "data"}:
            shutil.rmtree(run / "data", ignore_errors=True)
            (run / CONFIG).unlink(missing_ok=True)
        raise
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise FlareError(
            f"Cannot write {error.filename or f'in {run}'}: {error.strerror}. Free some space. {_resuming(run)}"
        ) from error
    except KeyboardInterrupt:
        raise KeyboardInterrupt(_resuming(run)) from None
    finally:
        with suppress(OSError):
            (run / ".lock").unlink(missing_ok=True)
            run.rmdir()


def _resuming(run: Path) -> str:
    return f"Finish the run with: flare fit --resume {shlex.quote(str(run))}"


def check_free(out: Path) -> None:
    if os.path.lexists(out) and (not out.is_dir() or any(out.iterdir())):
        advice = f", or finish it with `flare fit --resume {out}`" if (out / CONFIG).is_file() else ""
        raise FlareError(f"{out} already exists and is not overwritten. Choose another --out, or delete it{advice}.")


def _create(out: Path | None, name: str) -> Path:
    if out:
        check_free(out)
        out.mkdir(parents=True, exist_ok=True)
        return out
    RUNS.mkdir(exist_ok=True)
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (run := RUNS / (f"{name}-{number}" if number > 1 else name)).mkdir()
            break
    return run
