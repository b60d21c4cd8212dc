#!/bin/bash
# Untried on SLURM. A job file on one node: sbatch one-node.sbatch job.toml
# Shortly before its time runs out, the job stops and queues itself again, to go on from the finished tiles.
# Where SLURM does not enforce --mem with cgroups, the run cannot see it: give `memory` in the job file.
#SBATCH --job-name=clearstack
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

readonly INTERRUPTED=130
out_of_time=false

clearstack run "${1:?name a job file}" --log "clearstack-$SLURM_JOB_ID.jsonl" &
run=$!
trap 'out_of_time=true; kill -TERM "$run"' USR1
trap '' TERM  # scancel signals the run too, and this shell must outlast it

wait "$run"
status=$?
if $out_of_time; then
    wait "$run"  # the signal ended the first wait
    status=$?
    # By itself, SLURM requeues only after a preemption or the failure of a node.
    if ((status == INTERRUPTED)); then
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit "$status"
