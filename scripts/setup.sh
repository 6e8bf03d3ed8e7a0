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

# Puts ESLint and TypeScript first on the PATH, and the libraries that e2e/ tests in NODE_PATH.
need_node() {
  local packages=(eslint@10.17.0 @eslint/js@10.0.1 globals@17.15.0 typescript@5.9.3
    ioredis@5 redis@5 rate-limit-redis@4 express-rate-limit@8
    @aws-sdk/client-s3@3 @aws-sdk/s3-request-presigner@3) folder
  folder="$TIDECACHE_CACHE/node-$(sha256sum <<<"${packages[*]}" | cut -c1-16)"
  if [[ ! -f $folder/complete ]]; then
    npm install --prefix "$folder" --no-audit --no-fund --ignore-scripts --loglevel=error "${packages[@]}"
    touch "$folder/complete"
  fi
  export NODE_PATH="$folder/node_modules" PATH="$folder/node_modules/.bin:$PATH"
}

# Puts cargo-deny on the PATH. Unoptimised, it builds sooner and is fast enough.
need_cargo_deny() {
  local version=0.22.2
  local folder=$TIDECACHE_CACHE/cargo-deny-$version
  [[ -x $folder/bin/cargo-deny ]] ||
    env -u CARGO_TARGET_DIR cargo install --locked --debug --config profile.dev.debug=false --root "$folder" "cargo-deny@$version"
  PATH="$folder/bin:$PATH"
}
