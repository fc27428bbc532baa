"""What the agent and the base station share. Each room imports only those below it.

program    flags, logs, signals, connections, child processes
readers    users' files
protocol   messages, and their bytes on the wire
policies   bids from tasks          work   handlers of real work
model      tasks, devices, energy and the scenario that describes them
plugins    users' own policies, learners and handlers
base       arrays, errors, limits and settings
"""
