"""Training keeps float32 at its full precision, and gives the caller's settings back."""

from functools import partial

import pytest
import torch
from toys import chain

import lilan
from lilan.jobs import fit
from lilan.training.precision import full_float32_precision

BACKENDS = torch.backends
OPERATORS = [BACKENDS.cuda.matmul, BACKENDS.cudnn.conv, BACKENDS.cudnn.rnn, BACKENDS.mkldnn.matmul]
OLDER = [torch.get_float32_matmul_precision, lambda: BACKENDS.cuda.matmul.allow_tf32, lambda: BACKENDS.cudnn.allow_tf32]
FULL = ["ieee"] * 4 + ["highest", False, False]
CALLERS = {
    "nothing": lambda: None,
    "medium": partial(torch.set_float32_matmul_precision, "medium"),
    "allow_tf32": partial(setattr, BACKENDS.cuda.matmul, "allow_tf32", True),
    "no tf32 in cudnn": partial(setattr, BACKENDS.cudnn, "allow_tf32", False),
    "matmul": partial(setattr, BACKENDS.cuda.matmul, "fp32_precision", "tf32"),
    "rnn": partial(setattr, BACKENDS.cudnn.rnn, "fp32_precision", "ieee"),
    "everything": partial(setattr, BACKENDS, "fp32_precision", "tf32"),
}


def settings():
    found = [operator.fp32_precision for operator in OPERATORS]
    for read in OLDER:
        try:
            found.append(read())
        except RuntimeError:
            found.append("torch refuses to say")
    return found


@pytest.fixture(autouse=True)
def torchs_defaults_afterwards():
    yield
    BACKENDS.fp32_precision = "none"
    torch.set_float32_matmul_precision("highest")
    BACKENDS.cudnn.allow_tf32 = True
    BACKENDS.cuda.matmul.fp32_precision = BACKENDS.mkldnn.matmul.fp32_precision = "none"


@pytest.mark.parametrize("caller", CALLERS)
def test_any_setting_of_the_callers_is_suspended_and_restored(caller):
    CALLERS[caller]()
    before = settings()
    with full_float32_precision():
        assert settings() == FULL
    assert settings() == before


def test_an_operator_goes_on_following_the_global_setting():
    CALLERS["everything"]()
    with full_float32_precision():
        pass
    BACKENDS.fp32_precision = "ieee"
    assert BACKENDS.cuda.matmul.fp32_precision == "ieee"


@pytest.mark.slow
def test_a_whole_fit_runs_in_full_precision(quick, monkeypatch):
    seen, run_job = [], fit.run_job
    monkeypatch.setattr(fit, "run_job", lambda *arguments: seen.append(settings()) or run_job(*arguments))
    CALLERS["matmul"]()
    lilan.fit(chain, [*quick, "test=false"])
    assert seen == [FULL] and BACKENDS.cuda.matmul.fp32_precision == "tf32"
