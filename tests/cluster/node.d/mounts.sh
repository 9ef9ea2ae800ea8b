# Gives the node its own view of the file system, and the programs that are not on its PATH yet.

# Machine-wide settings are mounted read-only, and the sysctls that the kubelet insists on setting are plain files.
hostname node
for folder in /proc/sys/{vm,kernel,fs}; do mount --bind -o ro "$folder" "$folder"; done
for key in vm/{overcommit_memory,panic_on_oom} kernel/{panic,panic_on_oops,keys/root_max{keys,bytes}}; do
  cat "/proc/sys/$key" >"lib/${key##*/}" && mount --bind "lib/${key##*/}" "/proc/sys/$key"
done
umount -R /sys && mount -t sysfs -o ro sysfs /sys && mount -t tmpfs tmpfs /sys/fs/cgroup
while IFS=: read -r _ controller _; do
  folder=/sys/fs/cgroup/${controller#name=}
  case $controller in
    '') mount -m -t cgroup2 cgroup2 "${folder}unified" ;;
    *) mount -m -t cgroup -o "$controller" cgroup "$folder" ;;
  esac
done </proc/self/cgroup
echo 'nameserver 198.51.100.53' >resolv.conf && mount --bind resolv.conf /etc/resolv.conf
mount -t tmpfs tmpfs /run && mount --bind lib /var/lib && mount --bind log /var/log
mount --make-rshared /

# Network tools come from the cache, so that the machine need not have them.
mkdir /run/bin
debian=$tools/bookworm libraries=$tools/bookworm/usr/lib/x86_64-linux-gnu
wrap() {
  printf '#!/bin/sh\nXTABLES_LIBDIR=%s LD_LIBRARY_PATH=%s exec %s "$@"\n' "$libraries/xtables" "$libraries" "$2" >"/run/bin/$1"
  chmod +x "/run/bin/$1"
}
for program in ip{,6}tables{,-save,-restore}; do wrap "$program" "$debian/usr/sbin/xtables-nft-multi $program"; done
for program in ipset nft conntrack; do wrap "$program" "$debian/usr/sbin/$program"; done
wrap ip "$debian/bin/ip"
ln -s "$tools/helm3/bin/helm" /run/bin/helm3
ln -s "$tools/conda/bin/helm" /run/bin/helm4
