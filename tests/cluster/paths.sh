# Defines the paths of the cluster's tools and state. Other scripts source this file.
files=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
checkout=$(realpath "$files/../..")
cache=$(realpath -m "${EGRESS_TEST_CACHE:-$HOME/.cache/egress-tests}")
tools=$cache/cluster
name=${EGRESS_CLUSTER:-default}
state=$tools/state/$name
cgroup=egress-tests-$name
# The PATH on the node. /run/bin is filled when the node starts.
node_path=/run/bin:$tools/trixie/usr/bin:$tools/conda/bin:/usr/sbin:/usr/bin:/sbin:/bin
