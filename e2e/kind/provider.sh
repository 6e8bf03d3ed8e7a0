# shellcheck shell=bash
# Sourced by e2e/run: Kubernetes in Docker. Needs kind, kubectl and helm on the PATH.

# cluster_up WORK IMAGE_ARCHIVE: starts three nodes.
cluster_up() {
  export KUBECONFIG=$1/kubeconfig
  kind_name=tidecache-e2e-$$
  kind create cluster --name "$kind_name" --wait 5m --config - <<EOF
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes: [{role: control-plane}, {role: worker}, {role: worker}, {role: worker}]
EOF
  kind load image-archive --name "$kind_name" "$2"
}

cluster_down() {
  [[ -z ${kind_name:-} ]] || kind delete cluster --name "$kind_name"
}
