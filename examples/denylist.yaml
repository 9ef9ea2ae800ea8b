description: The public internet, but for mail, paste sites and tunnels.
tier: internet
egress:
  - {action: deny, target: "*.pastebin.com"}
  - {action: deny, target: "*.ngrok-free.app"}
  - {action: deny, target: "*.trycloudflare.com"}
  - {action: deny, ports: [25, 465, 587]}
tests:
  - {to: "example.com", expect: allow}
  - {to: "pastebin.com", expect: deny}
  - {to: "mail.example.com:25", expect: deny}
