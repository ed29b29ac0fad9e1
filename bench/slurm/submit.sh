#!/usr/bin/env bash
# Submit a scaling study on 1 to 16 nodes, from the top of the checkout, with the cluster's MPI and CUDA loaded.
# Usage: bench/slurm/submit.sh weak|strong gpu|cpu bidomain|emi [options for sbatch, such as --account=...]
# Each job leaves its summary as JSON in results/bench/.
set -euo pipefail

study=$1 hardware=$2 model=$3
shift 3
case $hardware in
    gpu) executor=cuda resources=(--partition=qgpu --ntasks-per-node=8 --gpus-per-node=8 --cpus-per-task=16) ;;
    cpu) executor=cpu resources=(--partition=qcpu --ntasks-per-node=128) ;;
    *) echo "the hardware is gpu or cpu" >&2; exit 2 ;;
esac
case $model in  # what one node holds: 16 million nodes, or 64,000 cells
    bidomain) side=250 ;;
    emi) side=40 ;;
    *) echo "the model is bidomain or emi" >&2; exit 2 ;;
esac
[[ $study == weak || $study == strong ]] || { echo "the study is weak or strong" >&2; exit 2; }

mkdir -p results/bench
size=("$side" "$side" "$side")
for doubling in 0 1 2 3 4; do
    nodes=$((1 << doubling))
    sbatch --nodes="$nodes" "${resources[@]}" --output="results/bench/$study-$hardware-$model-$nodes.json" \
        --error="results/bench/%j.log" "$@" bench/slurm/scaling.sbatch "$executor" "$model" "${size[@]}"
    if [[ $study == weak ]]; then size[doubling % 3]=$((2 * size[doubling % 3])); fi
done
