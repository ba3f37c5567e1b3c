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

# The same overrides name the same folder, so submitting them again goes on after a time limit.
run_dir="runs/slurm-$(printf '%s\n' "$@" | cksum | cut -d' ' -f1)"
# From SLURM 22.05 to 23.11, srun does not inherit --cpus-per-task, and would give each rank one core.
srun --kill-on-bad-exit=1 "--cpus-per-task=${SLURM_CPUS_PER_TASK:-1}" .venv/bin/lilan train trainer=ddp \
    "trainer.num_nodes=$SLURM_NNODES" "trainer.devices=$SLURM_NTASKS_PER_NODE" \
    "run_dir=$run_dir" resume=true "$@"
