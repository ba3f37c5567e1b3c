#!/usr/bin/env bash
# sbatch scripts/generate_array.sbatch problem=cr_full hparams=paper
# Each task solves one shard. Afterwards, `lilan generate` or `lilan train` with the same overrides merges them.
# To repeat the tasks that failed, name them:   sbatch --array=3,7 scripts/generate_array.sbatch ...
# For another number of shards than 16, set LILAN_SHARDS each time:   LILAN_SHARDS=64 sbatch --array=0-63 ...
#SBATCH --job-name=lilan-data
#SBATCH --array=0-15
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00
set -euo pipefail

# SLURM counts only the tasks of this submission, which may be a part of the array. So its count is taken for the
# number of shards only if the tasks are numbered from 0 without gaps, and are more than the default.
shards=16
if ((${SLURM_ARRAY_TASK_COUNT:-0} > shards && SLURM_ARRAY_TASK_COUNT == ${SLURM_ARRAY_TASK_MAX:-0} + 1)); then
    shards=$SLURM_ARRAY_TASK_COUNT
fi
shards=${LILAN_SHARDS:-$shards}
last=${SLURM_ARRAY_TASK_MAX:-$SLURM_ARRAY_TASK_ID}
if ((last >= shards)); then
    echo "error: the array goes up to task $last, but there are $shards shards. Set LILAN_SHARDS to their number." >&2
    exit 1
fi

.venv/bin/lilan generate "data.shard=$SLURM_ARRAY_TASK_ID/$shards" "$@"
