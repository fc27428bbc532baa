apiVersion: v1
kind: Service
metadata:
  name: bs-server
  labels:
    app.kubernetes.io/part-of: whittle-edge
spec:
  selector:
    app.kubernetes.io/name: bs-server
  ports:
    - { name: grpc, port: 50051, targetPort: grpc }
    - { name: metrics, port: 8000, targetPort: metrics }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bs-server
  labels:
    app.kubernetes.io/part-of: whittle-edge
spec:
  # Two base stations at once, even during an update, would each hand out all M servers.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: bs-server
  template:
    metadata:
      labels:
        app.kubernetes.io/name: bs-server
        app.kubernetes.io/part-of: whittle-edge
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8000"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Keep it at least 3 s above WHITTLE_EDGE_SHUTDOWN_GRACE.
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: bs-server
          image: whittle-edge:local
          command: [bs-server, --listen, "0.0.0.0:50051", --metrics, "0.0.0.0:8000"]
          env:
            - { name: WHITTLE_EDGE_POLICY, value: whittle }
            - { name: WHITTLE_EDGE_PACE, value: "0.2" }
            - { name: WHITTLE_EDGE_SHUTDOWN_GRACE, value: "5" }
            - { name: WHITTLE_EDGE_LOG_JSON, value: "true" }
          ports:
            - { name: grpc, containerPort: 50051 }
            - { name: metrics, containerPort: 8000 }
          # The port opens once the workers are set up, for which they have two minutes.
          startupProbe:
            grpc: { port: 50051, service: liveness }
            periodSeconds: 1
            failureThreshold: 150
          # A station without workers leaves the Service, and is not restarted: it replaces them.
          readinessProbe:
            grpc: { port: 50051, service: readiness }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          livenessProbe:
            grpc: { port: 50051, service: liveness }
            periodSeconds: 10
            timeoutSeconds: 5
          # No CPU limit: throttling would make slots late. With real work, add each worker's memory.
          resources:
            requests: { cpu: 500m, memory: 128Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
