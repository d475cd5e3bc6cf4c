#!/usr/bin/env bash
# Keys for a Flower deployment, written to the current folder. Needs openssl and ssh-keygen.
#
#   credentials.sh link HOST   on the SuperLink's machine: ca.crt for everyone, link.crt and link.key for itself
#   credentials.sh node NAME   on a site's machine: NAME.key for itself, NAME.key.pub for whoever runs the SuperLink
set -euo pipefail
umask 077

fail() { echo "credentials: $*" >&2; exit 2; }
[ $# = 2 ] || fail "usage: link HOST | node NAME"

case $1 in
  link)
    [[ $2 =~ ^[A-Za-z0-9][A-Za-z0-9.-]*$ ]] || fail "'$2' is no host name or IPv4 address"
    [ ! -e ca.key ] && [ ! -e link.key ] || fail "there are keys here already"
    [[ $2 =~ ^[0-9.]+$ ]] && host=IP:$2 || host=DNS:$2
    new=(openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -days 825)
    "${new[@]}" -subj "/CN=fl-energy CA" -addext "keyUsage=critical,keyCertSign" -keyout ca.key -out ca.crt
    # The ServerApp reaches the SuperLink over loopback.
    "${new[@]}" -subj "/CN=$2" -CA ca.crt -CAkey ca.key -addext "basicConstraints=CA:FALSE" \
      -addext "subjectAltName=$host,DNS:localhost,IP:127.0.0.1" -keyout link.key -out link.crt
    ;;
  node)
    [[ $2 =~ ^[A-Za-z0-9_][A-Za-z0-9_.-]*$ ]] ||
      fail "'$2' cannot name a key: use letters, digits and _, and after the first also . and -"
    [ ! -e "$2.key" ] || fail "$2.key is here already"
    ssh-keygen -q -t ecdsa -b 384 -N "" -C "" -f "$2.key"
    ;;
  *) fail "usage: link HOST | node NAME" ;;
esac
