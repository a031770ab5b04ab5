"""What the ISO and the agents share: messages, slots and keys. See docs/protocol.md."""
