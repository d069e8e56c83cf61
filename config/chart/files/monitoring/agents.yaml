apiVersion: v1
kind: Service
metadata:
  name: paceline-agent
  labels:
    app.kubernetes.io/name: paceline
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: paceline
    app.kubernetes.io/component: agent
  ports:
    - name: metrics
      port: 8081
      targetPort: health
