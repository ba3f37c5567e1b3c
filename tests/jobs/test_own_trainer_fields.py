"""A user's own Trainer on a simulator with a field and with runs that end early."""

import copy

import lightning
import numpy as np
import torch
from toy_simulators import TIMES, battery

import lilan


def test_the_module_gives_what_the_saved_surrogate_predicts(quick):
    data = lilan.SurrogateDataModule(battery, [*quick, "data.runs=24", "test=false"])
    module = lilan.SurrogateModule(data)
    options = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
    lightning.Trainer(max_steps=10, **options).fit(module, data)
    rows = np.array([[0.5, 0, 1.2, 3], [0.9, 1, 1.5, 3]])
    expected = module.save("run").predict(rows, backend="torch", out_of_range="ignore")
    assert expected.shape == (2, len(TIMES), 36)
    assert np.isnan(expected[1, -1]).all() and np.isfinite(expected[0, 5]).all()

    inputs, twin = torch.tensor(rows, requires_grad=True), copy.deepcopy(module).eval()
    states = twin(inputs, torch.tensor(TIMES))
    np.testing.assert_allclose(states.detach(), expected, rtol=1e-4, atol=1e-6)
    states[:, 5].sum().backward()
    assert inputs.grad[:, 0].abs().min() > 0 and all(weight.grad is not None for weight in twin.parameters())
    assert set(module.state_dict()) == {f"objective.{name}" for name in module.objective.state_dict()}
