apiVersion: v1
kind: Service
metadata:
  name: paceline-operator
  labels:
    app.kubernetes.io/name: paceline
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: paceline
    app.kubernetes.io/component: operator
  ports:
    - name: metrics
      port: 8080
      targetPort: metrics
