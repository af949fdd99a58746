# The way in from the internet. The host must be that of consent.public_url.
apiVersion: v1
kind: Service
metadata:
  name: indeed-consent
spec:
  selector: {app.kubernetes.io/name: indeed-consent}
  ports:
    - {name: http, port: 80, targetPort: consent}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: indeed-consent
spec:
  tls:
    - hosts: [connect.example.com]
      secretName: indeed-consent-tls
  rules:
    - host: connect.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: indeed-consent
                port: {name: http}
