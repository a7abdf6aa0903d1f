---
namespace: weaver
name: rollout
version: 0.1.0
readme: README.md
description: Deploys a Weaver app to hosts with systemd, and goes back if the new release fails
authors:
  - The Weaver developers
license:
  - Apache-2.0
tags:
  - application
  - linux
build_ignore:
  - .ansible
  - .ansible-lint
