#!/usr/bin/env bash
# sbatch scripts/train_multinode.sbatch problem=cr_full hparams=paper
# From the project's folder, on a disk that all nodes share, after `make setup`. A requeued job resumes.
#SBATCH --job-name=lilan
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

srun .venv/bin/lilan train trainer=ddp \
    "trainer.num_nodes=$SLURM_NNODES" "trainer.devices=$SLURM_NTASKS_PER_NODE" \
    "run_dir=runs/slurm-$SLURM_JOB_ID" resume=true "$@"
