# Starts the stand-in internet: one more network namespace, which is the node's default route and itself has none.

ip netns add internet
ip link add eth0 type veth peer name eth0 netns internet
ip -batch - <<<"link set lo up
address add $address/24 dev eth0
link set eth0 up
route add default via 192.168.77.1"
ip -n internet -batch - <<<"link set lo up
address add 192.168.77.1/24 dev eth0
link set eth0 up
$(awk '{ print "address add " $1 " dev lo" }' "$files/hosts")"
sysctl -qw net.ipv4.ip_forward=1 net.bridge.bridge-nf-call-iptables=1
printf '. {\n bind 198.51.100.53\n log\n file zone\n}\n' >Corefile
awk 'BEGIN { print ". 30 SOA resolver.example. root.example. 1 30 30 30 30" }
  { for (i = 2; i <= NF; i++) print $i ". 30 A " $1 }' "$files/hosts" >zone
start resolver ip netns exec internet coredns -conf Corefile

names=$(awk '{ for (i = 2; i <= NF; i++) printf "%sDNS:%s", n++ ? "," : "", $i }' "$files/hosts")
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 -subj /CN=site \
  -CA "$tools/ca/ca.crt" -CAkey "$tools/ca/ca.key" -addext basicConstraints=CA:false -addext "subjectAltName=$names" \
  -keyout site.key -out site.crt
start sites ip netns exec internet python3 "$files/sites.py" "$state"
