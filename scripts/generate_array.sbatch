#!/usr/bin/env bash
# sbatch scripts/generate_array.sbatch problem=cr_full hparams=paper
# Each task solves one shard. Afterwards, `lilan generate` or `lilan train` with the same overrides merges them.
#SBATCH --job-name=lilan-data
#SBATCH --array=0-15
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00
set -euo pipefail

.venv/bin/lilan generate "data.shard=$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" "$@"
