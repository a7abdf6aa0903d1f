---
galaxy_info:
  author: The Weaver developers
  description: Deploys a Weaver app to hosts with systemd, with atomic rollouts
  license: Apache-2.0
  min_ansible_version: "2.16"
dependencies: []
