apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "tidecache.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
spec:
  # Two operators would each launch a cohort for the same need.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "tidecache.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "tidecache.selector" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "tidecache.name" . }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ include "tidecache.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy | quote }}
          args:
            - operator
            - {{ printf "--image=%s" (include "tidecache.image" .) | quote }}
            - {{ printf "--image-pull-policy=%s" .Values.image.pullPolicy | quote }}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
