---
argument_specs:
  main:
    short_description: Deploys a Weaver app to hosts with systemd
    description:
      - The topology says which hosts run which nodes. Paths are on the controller.
      - A relative path is taken from the directory in which ansible-playbook was run.
    options:
      weaver_config:
        description: The app's weaver.toml.
        type: str
        required: true
      weaver_topology:
        description: The topology. A deploy needs it, and so does any run for an environment or among several deployments.
        type: str
        default: ""
      weaver_cli:
        description: The weaver binary for the hosts, as a path or as a name in PATH.
        type: str
        required: true
      weaver_controller_cli:
        description: The weaver binary for the controller. By default weaver_cli if that runs here, or else the one in PATH.
        type: str
        default: ""
      weaver_goal:
        description: What to do.
        type: str
        choices: [deploy, rollback, remove]
        default: deploy
      weaver_strategy:
        description: Whether the new release starts beside the old, or each node restarts in place.
        type: str
        choices: [atomic, rolling]
        default: atomic
      weaver_ready_timeout:
        description: How many seconds a node may take to be ready and to reach its peers.
        type: int
        default: 60
      weaver_spare_releases:
        description: How many releases a host keeps besides the current and the previous one.
        type: int
        default: 1
      weaver_without:
        description: Hosts that are down and are left out, as a list or as names with commas.
        type: list
        elements: str
        default: []
      weaver_release:
        description: For a rollback, the release to return to. By default the one before the current one.
        type: str
        default: ""
      weaver_new_authority:
        description: Whether the controller's certificate authority may replace the hosts'. One is made if there is none.
        type: bool
        default: false
      weaver_adopt:
        description: Whether a deploy takes over what runs under this app and environment, from rendered units or a topology that was renamed.
        type: bool
        default: false
      weaver_yes:
        description: Whether to accept what the run would lose. Otherwise the role asks on a terminal, and fails without one.
        type: bool
        default: false
