#!/usr/bin/env bash
# An archive as a job array, one night to a node. NIGHTS lists the nights' folders, one to a line:
#   sbatch --array=1-"$(wc -l < NIGHTS)"%50 nights.sbatch NIGHTS OUT --calibration SCANS.zarr
# Each night goes to OUT/<its line in NIGHTS>.
#SBATCH --job-name=scales-dask
#SBATCH --nodes=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=3G
#SBATCH --time=04:00:00
set -euo pipefail

night=$(sed -n "${SLURM_ARRAY_TASK_ID}p" "$1" | tr -d '\r')
exec scales-dask reduce --cluster local --workers "$SLURM_CPUS_PER_TASK" "$night" -o "$2/${night#/}" "${@:3}"
