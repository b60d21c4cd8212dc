#!/bin/bash
# A job file on one node: sbatch one-node.sbatch job.toml
# If the time runs out, submit it again, and it goes on.
#SBATCH --job-name=clearstack
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --requeue

exec clearstack run "$1"
