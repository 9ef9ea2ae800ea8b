# A public range. Older clusters use a private one.
serviceCidrs: [34.118.224.0/20]
