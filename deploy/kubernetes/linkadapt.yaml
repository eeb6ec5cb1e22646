# A cell's state lives in one replica, so nothing here balances load. Each replica has a name of its
# own, linkadapt-N.linkadapt:50051. A scheduler uses N = cell_id mod replicas, and the next one when
# that fails or drains.
apiVersion: v1
kind: Service
metadata:
  name: linkadapt
  labels: {app.kubernetes.io/name: linkadapt}
spec:
  clusterIP: None
  # A draining replica must stay reachable, so that its cells' state can be read.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: linkadapt}
  ports:
    - {name: grpc, port: 50051, appProtocol: grpc}
    - {name: metrics, port: 9464}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: linkadapt
  labels: {app.kubernetes.io/name: linkadapt}
spec:
  serviceName: linkadapt
  replicas: 2
  # A replaced pod has a new address. The cluster's DNS may give the old one for 30 s, and gRPC may
  # keep that for 30 s more. Only after both does an update drain the next pod into this one.
  minReadySeconds: 65
  selector:
    matchLabels: {app.kubernetes.io/name: linkadapt}
  template:
    metadata:
      labels: {app.kubernetes.io/name: linkadapt}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      # Or else a service named linkadapt would set LINKADAPT_* variables.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: linkadapt}
      containers:
        - name: linkadapt
          image: linkadapt:0.1.0  # build deploy/Dockerfile, and name your registry here
          env:
            - {name: LINKADAPT_TLS_CERT, value: /etc/linkadapt/tls/tls.crt}
            - {name: LINKADAPT_TLS_KEY, value: /etc/linkadapt/tls/tls.key}
            - {name: LINKADAPT_TLS_CLIENT_CA, value: /etc/linkadapt/tls/ca.crt}
            - {name: LINKADAPT_DRAIN_SECONDS, value: "5"}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: metrics, containerPort: 9464}
          # Kubernetes' gRPC probes cannot speak TLS.
          startupProbe:
            httpGet: {path: /ready, port: metrics}
            periodSeconds: 1
            failureThreshold: 420
          readinessProbe:
            httpGet: {path: /ready, port: metrics}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /live, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 3
          # Equal and whole, so that the CPU manager can give it cores of its own.
          resources:
            requests: {cpu: "2", memory: 1536Mi}
            limits: {cpu: "2", memory: 1536Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /etc/linkadapt/tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: linkadapt-tls, defaultMode: 288}  # 0440
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: linkadapt
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: linkadapt}
