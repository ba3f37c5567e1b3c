"""With this folder on PYTHONPATH, every process that imports lilan's trainer gets the make-believe GPUs."""

import importlib.util
import sys


class AfterTheTrainer:
    """So a process that never trains, such as a simulator's worker, does not import torch."""

    def find_spec(self, name, path=None, target=None):
        if name != "lilan.training.trainer":
            return None
        sys.meta_path.remove(self)
        spec = importlib.util.find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_patch(module):
            execute(module)
            sys.modules["lilan.training"].trainer = module
            importlib.import_module("xgpu").in_place_of_cuda()

        spec.loader.exec_module = execute_and_patch
        return spec


sys.meta_path.insert(0, AfterTheTrainer())
