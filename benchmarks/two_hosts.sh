#!/usr/bin/env bash
# Sample across two hosts made of network namespaces, and compare with a serial run. As root:
#   benchmarks/two_hosts.sh [JOB]
# Each host has its own name, address and /dev/shm, so the ranks can only talk over TCP.
set -euo pipefail
folder=$(mktemp -d)
prefix=slit$$
trap 'ip netns delete "$prefix-1"; ip netns delete "$prefix-2"; rm -r "$folder"' EXIT

ip netns add "$prefix-1"
ip netns add "$prefix-2"
ip link add wire netns "$prefix-1" type veth peer name wire netns "$prefix-2"
for host in 1 2; do
  ip -n "$prefix-$host" address add "10.77.0.$host/24" dev wire
  ip -n "$prefix-$host" link set wire up
  ip -n "$prefix-$host" link set lo up
done

# Stands in for ssh:  enter [-x] ADDRESS COMMAND...
cat >"$folder/enter" <<SCRIPT
#!/bin/sh
[ "\$1" != -x ] || shift
host=\${1##*.}
shift
exec ip netns exec "$prefix-\$host" unshare --uts --ipc --mount sh -c \\
  "hostname host\$host; mount -t tmpfs tmpfs /dev/shm; \$*"
SCRIPT
chmod +x "$folder/enter"

sample=(python -m slit_hpc.sample "$@" --r-pix 2 --steps 10)
received() { ip netns exec "$prefix-2" cat /sys/class/net/wire/statistics/rx_bytes; }
across() {
  UCX_TLS=tcp,self ip netns exec "$prefix-1" mpiexec -launcher rsh -launcher-exec "$folder/enter" \
    -localhost 10.77.0.1 -hosts 10.77.0.1:2,10.77.0.2:2 -n 4 "$@" </dev/null
}

echo "ranks on:" $(across hostname | sort)
across "${sample[@]}" --out "$folder/across"
first=$(received)
across "${sample[@]}" --out "$folder/across" --steps 40
echo "bytes to the second host: $first for 10 steps, $(($(received) - first)) for 30 more"
"${sample[@]}" --out "$folder/serial" --steps 40
python - "$folder" <<'PYTHON'
import sys
from slit_hpc.io.chain_file import read_chain

a, b = (read_chain(f"{sys.argv[1]}/{name}/rpix2.h5") for name in ("across", "serial"))
same = (a.samples == b.samples).all() and (a.log_prob == b.log_prob).all()
print("equal to the serial chain:", same)
sys.exit(not same)
PYTHON
