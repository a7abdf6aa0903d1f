---
weaver_goal: deploy
weaver_strategy: atomic
weaver_topology: ""
weaver_controller_cli: ""
weaver_ready_timeout: 60
weaver_spare_releases: 1
weaver_without: []
weaver_release: ""
weaver_new_authority: false
weaver_adopt: false
weaver_yes: false
