# shellcheck shell=bash
# Sourced by the native provider: gives a process a machine of its own, within this one's limits.

# Each hierarchy of this process: its mount point, then the process's cgroup in it.
cgroup_folders() {
  local controllers path mount
  while IFS=: read -r _ controllers path; do
    mount=/sys/fs/cgroup/${controllers#name=}
    [[ -z $controllers && -d /sys/fs/cgroup/unified ]] && mount=/sys/fs/cgroup/unified
    [[ -d $mount$path ]] && echo "$mount${path%/}"
  done </proc/self/cgroup
  return 0
}

# Moves this shell into a child cgroup, and replaces it with a command in new namespaces.
# When the command ends, so does every process and mount under it.
isolate() {
  local name=$1 folder file
  shift
  for folder in $(cgroup_folders); do
    mkdir -p "$folder/$name"
    for file in cpuset.cpus cpuset.mems; do
      [[ -f $folder/$file ]] && cat "$folder/$file" >"$folder/$name/$file"
    done
    echo "$BASHPID" >"$folder/$name/cgroup.procs"
  done
  exec unshare --pid --fork --kill-child --mount-proc --net --mount --uts --ipc --cgroup "$@"
}

# Removes the child cgroups that `isolate` made, once their processes have ended.
remove_cgroups() {
  local folder
  for folder in $(cgroup_folders); do
    [[ -d $folder/$1 ]] && find "$folder/$1" -depth -type d -exec rmdir {} +
  done
  return 0
}

# Mounts /sys afresh, so that it shows this network and has this cgroup as its root.
mount_own_sys() {
  local controllers
  umount --recursive --lazy /sys
  mount -t sysfs sysfs /sys
  if ! grep -qv '^0::' /proc/self/cgroup; then
    mount -t cgroup2 cgroup2 /sys/fs/cgroup
    return
  fi
  mount -t tmpfs tmpfs /sys/fs/cgroup
  while IFS=: read -r _ controllers _; do
    mkdir "/sys/fs/cgroup/$([[ -n $controllers ]] && echo "${controllers#name=}" || echo unified)"
    case $controllers in
      "") mount -t cgroup2 cgroup2 /sys/fs/cgroup/unified ;;
      name=*) mount -t cgroup -o "none,$controllers" cgroup "/sys/fs/cgroup/${controllers#name=}" ;;
      *) mount -t cgroup -o "$controllers" cgroup "/sys/fs/cgroup/$controllers" ;;
    esac
  done </proc/self/cgroup
}

# Retries a command for up to two minutes.
await() {
  local deadline=$((SECONDS + 120))
  until "$@" >/dev/null 2>&1; do
    if ((SECONDS > deadline)); then
      echo "error: timed out on: $*" >&2
      return 1
    fi
    sleep 0.2
  done
}
