#!/bin/bash
# Trains under Slurm, and goes on after pre-emption and time limits. Options before the script's name win over these:
#
#   sbatch --nodes=8 scripts/train.sbatch forecaster size=paper preset=nodes --out /shared/runs/big
#
# The arguments are those of `foreroad train`. Submit it from an environment that has `foreroad`.
#SBATCH --job-name=foreroad
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --gres=gpu:8
#SBATCH --cpus-per-task=6
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Seconds before the time limit. They must cover a validation, a step and a save.
#SBATCH --signal=B:USR1@600
set -u

expiring=
trap 'expiring=yes; scancel --signal=USR1 "$SLURM_JOB_ID"' USR1
# On pre-emption Slurm signals the ranks and requeues the job by itself. This shell must outlive them while they save.
trap : TERM

srun --kill-on-bad-exit=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" foreroad train "$@" &
step=$!
while kill -0 "$step" 2>/dev/null; do
    wait "$step"  # a trapped signal ends this early
done
wait "$step"
code=$?

if [ -n "$expiring" ] && [ "$code" -ne 0 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
