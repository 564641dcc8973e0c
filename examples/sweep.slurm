#!/bin/bash
#SBATCH --job-name=jaxbed
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00
#SBATCH --requeue

# One task for each GPU: JAX reads SLURM's variables and gives each task its own. The folder must
# be on a file system that all nodes see. A requeued job resumes from it.
# XLA compiles on the CPUs, of which a task would otherwise get one; srun must be told again.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    jaxbed batch examples/sweep.toml --distributed --out out/sweep
