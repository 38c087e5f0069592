#!/usr/bin/env bash
# Start a one-node SLURM, run a command against it, and stop it:
#
#     sudo deploy/slurm/one-node.sh COMMAND...
#
# It needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. It all runs in a
# network namespace that has only loopback, so nothing outside can reach it.
set -euo pipefail
if [ -z "${FCSCALE_IN_NAMESPACE:-}" ]; then
    FCSCALE_IN_NAMESPACE=1 exec unshare --net --uts bash "$0" "$@"
fi
PATH=$PATH:/usr/sbin
ip link set lo up
ip address add 127.0.0.2/8 dev lo # SLURM resolves no address unless one besides 127.0.0.1 exists
hostname localhost

state=$(mktemp -d)
chmod 755 "$state"
daemons=()
stop() {
    timeout 5 scancel --user root 2>/dev/null || true
    for _ in $(seq 40); do
        [ -z "$(timeout 2 squeue --noheader 2>/dev/null)" ] && break
        sleep 0.25
    done
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$state"
}
trap stop EXIT

export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=one-node
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=cpu Nodes=localhost Default=YES State=UP
PartitionName=closed Nodes=localhost State=DOWN
CONF
mkdir "$state/controller" "$state/node"
(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munged.pid" --seed-file "$state/munged.seed" >>"$state/log" 2>&1 &
daemons+=($!)
for _ in $(seq 50); do
    [ -S "$state/munge.socket" ] && break
    sleep 0.1
done
slurmctld -D >>"$state/log" 2>&1 &
daemons+=($!)
slurmd -D -N localhost >>"$state/log" 2>&1 &
daemons+=($!)

for _ in $(seq 60); do
    if [ "$(timeout 2 sinfo --noheader --partition cpu --format %t 2>/dev/null)" = idle ]; then
        "$@"
        exit
    fi
    sleep 0.5
done
cat "$state/log" >&2
echo "SLURM did not start." >&2
exit 1
