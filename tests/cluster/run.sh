#!/usr/bin/env bash
# Runs the script of `fastq slurm` on a real one-node Slurm. Usage, as root on Debian or Ubuntu: run.sh VENV/bin
set -euo pipefail
bin=$(cd "$1" && pwd)
here=$(cd "$(dirname "$0")" && pwd)

if [ "$(id -u)" != 0 ]; then
    echo "This test starts Slurm's daemons, so it needs root. Try a container or a virtual machine." >&2
    exit 1
fi
if ! type slurmctld slurmd sbatch munged ip ps unshare >/dev/null 2>&1; then
    # Installing must not start the system's own daemons, which would listen on the network.
    if [ ! -e /usr/sbin/policy-rc.d ]; then
        trap 'rm -f /usr/sbin/policy-rc.d' EXIT
        printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
        chmod +x /usr/sbin/policy-rc.d
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        slurmctld slurmd slurm-client munge iproute2 procps util-linux
fi
# In namespaces of its own, the cluster has a loopback interface and nothing else.
unshare --net --uts "$bin/python" "$here/one_node.py"
