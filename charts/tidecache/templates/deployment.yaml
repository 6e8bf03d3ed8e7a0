apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "tidecache.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
spec:
  replicas: {{ .Values.replicas }}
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
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      containers:
        - name: operator
          image: {{ include "tidecache.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy | quote }}
          args:
            - operator
            - {{ printf "--image=%s" (include "tidecache.image" .) | quote }}
            - {{ printf "--image-pull-policy=%s" .Values.image.pullPolicy | quote }}
            - {{ printf "--lease=%s" (include "tidecache.name" .) | quote }}
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: TIDECACHE_LOG_FORMAT, value: {{ .Values.logFormat | quote }}}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
