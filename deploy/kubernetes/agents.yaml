# A StatefulSet, because a user's name, and so its workload, follows from its pod's name.
apiVersion: v1
kind: Service
metadata:
  name: agent
  labels:
    app.kubernetes.io/part-of: whittle-edge
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: user-agent
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: agent
  labels:
    app.kubernetes.io/part-of: whittle-edge
spec:
  replicas: 5
  serviceName: agent
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: user-agent
  template:
    metadata:
      labels:
        app.kubernetes.io/name: user-agent
        app.kubernetes.io/part-of: whittle-edge
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: user-agent
          image: whittle-edge-agent:local
          command: [user-agent, --server, "bs-server:50051"]
          env:
            - { name: WHITTLE_EDGE_COUNT, value: "20" }
            - { name: WHITTLE_EDGE_LEARNER, value: known }
            - { name: WHITTLE_EDGE_LOG_JSON, value: "true" }
          # Ready while it has a connection to port 50051 (0xC383). There is no liveness probe:
          # an agent without a server works on locally, and a restart would lose what it has learnt.
          readinessProbe:
            exec:
              command: [grep, -qs, ":C383 01 ", /proc/net/tcp, /proc/net/tcp6]
            periodSeconds: 5
          resources:
            requests: { cpu: 100m, memory: 96Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
