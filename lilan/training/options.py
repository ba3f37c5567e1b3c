"""The options of Lightning's Trainer that a run passes on, and the reasons for refusing the others."""

PASSED = (
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "max_time",
    "min_steps",
    "profiler",
    "detect_anomaly",
    "deterministic",
    "benchmark",
    "sync_batchnorm",
    "log_every_n_steps",
    "default_root_dir",
    "enable_progress_bar",
    "enable_model_summary",
    "enable_checkpointing",
    "enable_autolog_hparams",
)
REFUSED = {
    ("max_steps", "max_epochs", "min_epochs", "limit_train_batches"): (
        "the learning rate follows the run's own budget. Use hparams.steps or hparams.epochs"
    ),
    ("val_check_interval", "check_val_every_n_epoch", "limit_val_batches", "num_sanity_val_steps"): (
        "the run keeps its best weights by its own validations. Use hparams.validations and .validation_trajectories"
    ),
    ("accumulate_grad_batches",): "a large batch is split into pieces by itself. Raise hparams.batch_size",
    ("fast_dev_run", "overfit_batches"): "each step draws its batch anew. Use hparams=smoke or hparams.trajectories",
    ("limit_test_batches", "limit_predict_batches"): "the saved surrogate is tested outside the Trainer. Use data.test",
    ("strategy", "plugins", "use_distributed_sampler"): "lilan starts and feeds the ranks itself. Use trainer=ddp",
    ("logger", "callbacks"): "it has a config group of its own. Leave out the word trainer",
    ("barebones", "inference_mode", "reload_dataloaders_every_n_epochs"): "validation and resuming rest on its value",
}


def check_option(key: str) -> None:
    for keys, reason in REFUSED.items():
        if key in keys:
            raise ValueError(f"trainer.{key} cannot work here, since {reason}")
    if key not in PASSED:
        raise ValueError(f"trainer.{key} is no option that lilan knows. It passes on {', '.join(PASSED)}")
