#!/usr/bin/env bash
# Installs those of the named Debian or Ubuntu packages that are missing, as root or with sudo.
set -euo pipefail

fail() {
    echo "$1 Needed: ${missing[*]}. docs/install.md gives the route without root." >&2
    exit 1
}

missing=()
for package in "$@"; do
    status=$(dpkg-query --show --showformat='${db:Status-Status}\n' "$package" 2>/dev/null || true)
    grep -qx installed <<<"$status" || missing+=("$package")
done
((${#missing[@]})) || exit 0

command -v apt-get >/dev/null || fail "This system has no apt-get."
as_root=()
if ((EUID != 0)); then
    command -v sudo >/dev/null || fail "Installing packages takes root, and there is no sudo."
    as_root=(sudo)
fi
# A newly started machine often holds the lock for its own upgrades.
apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)

echo "Installing ${missing[*]}" >&2
# One unreachable third-party source fails the update, though the packages may be had without it.
"${apt[@]}" update || echo "apt-get update failed; trying with the lists at hand." >&2
"${apt[@]}" install --yes --no-install-recommends "${missing[@]}" >/dev/null ||
    fail "apt-get could not install the packages."
