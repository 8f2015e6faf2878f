#!/bin/sh
# Installs those of the named Debian packages that are missing.
set -eu
missing=$(for package; do dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || echo "$package"; done)
[ -z "$missing" ] && exit 0

[ "$(id -u)" = 0 ] && as_root= || as_root=sudo
# Installing a server would start it on every interface. A policy that answers 101 forbids that.
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
    printf '#!/bin/sh\nexit 101\n' | $as_root install -m 755 /dev/stdin $policy
    trap '$as_root rm -f $policy' EXIT
fi
$as_root apt-get update -q
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -q -y --no-install-recommends $missing
case $missing in *rabbitmq-server*) $as_root systemctl disable rabbitmq-server epmd.socket 2>/dev/null || true ;; esac
case $missing in *nginx*) $as_root systemctl disable nginx 2>/dev/null || true ;; esac
