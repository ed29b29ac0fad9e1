#!/usr/bin/env bash
# One point of a scaling study on Karolina-like nodes; submit.sh sets the nodes and the arguments.
# Usage: scaling.sbatch EXECUTOR MODEL SHARES
#SBATCH --time=00:30:00
#SBATCH --exclusive
set -euo pipefail

executor=$1 model=$2 shares=$3
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# One process fills the caches of compiled kernels, so that the ranks do not all compile at once.
srun --nodes=1 --ntasks=1 .venv/bin/python -m bench.scaling real "$model" 8 --executor "$executor" >/dev/null
srun --cpu-bind=cores --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    .venv/bin/python -m bench.scaling real "$model" "$shares" --executor "$executor"
