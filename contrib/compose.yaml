# Mainnet with no Bitcoin Core: blocks come from Bitcoin's peers, and files from Kubo.
name: sidelight

services:
  sidelight:
    build: ..
    restart: unless-stopped
    depends_on: [ipfs]
    ports: ["127.0.0.1:3000:3000"]
    volumes: [index:/data]
    environment:
      SIDELIGHT_BITCOIN_SOURCE: peers
      SIDELIGHT_IPFS_API: http://ipfs:5001
      SIDELIGHT_MAX_STALENESS: 1h
      SIDELIGHT_LOG_FORMAT: json

  # Its RPC, on port 5001, gives full control of it, so only the swarm port is published.
  ipfs:
    image: ipfs/kubo:v0.40.0
    restart: unless-stopped
    ports: ["4001:4001", "4001:4001/udp"]
    volumes: [ipfs:/data/ipfs]

volumes:
  index:
  ipfs:
