kind: ServiceEntry
metadata: {name: api, namespace: sandbox}
spec:
  hosts: [a.test, "*.b.test"]
  addresses: [198.51.100.0/24]
  exportTo: [".", other]
  ports: [{number: 80, name: http, protocol: HTTP, targetPort: 443}]
---
kind: ServiceEntry
spec:
  hosts: [db.test]
  resolution: STATIC
  ports: [{number: 5432, name: sql, protocol: TCP}]
  endpoints: [{address: 203.0.113.7, ports: {sql: 6432}}]
