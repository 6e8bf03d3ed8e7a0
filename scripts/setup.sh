# shellcheck shell=bash
# Sourced by the test scripts: where caches live, and how to install what is missing.

export TIDECACHE_CACHE="${TIDECACHE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/tidecache}"
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$TIDECACHE_CACHE/target}"
export PYTHONDONTWRITEBYTECODE=1
mkdir -p "$TIDECACHE_CACHE"

# Installs whichever of these Debian packages are missing. Servers among them are not started.
need_packages() {
  local package missing=()
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  [[ ${#missing[@]} -eq 0 ]] && return
  if [[ $EUID -ne 0 ]] || ! command -v apt-get >/dev/null; then
    echo "warning: not installing, and may need: ${missing[*]}" >&2
    return
  fi
  apt-get update -qq
  RUNLEVEL=1 SYSTEMD_OFFLINE=1 DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

# Puts a Python with e2e/requirements.txt first on the PATH.
need_python() {
  local venv
  venv="$TIDECACHE_CACHE/python-$(cat e2e/requirements.txt examples/python/requirements.txt | sha256sum | cut -c1-16)"
  if [[ ! -f $venv/complete ]]; then
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet -r e2e/requirements.txt
    touch "$venv/complete"
  fi
  PATH="$venv/bin:$PATH"
}
