# Suite `targeted`. A list is a parameter's buckets, each a value or a range. The keys are in docs/highway.md.
test: all_pairs

defaults:
  speed: [[12, 14], [14, 16], [16, 18]]
  seconds: 22
  map: {topology: [standard, fork], lanes: [2, 3, 4], curvature: [0.0, 0.003, -0.003]}

types:
  follow_free_road:
    intention: follow
    category: normal
    map: {topology: [standard, on_ramp, merge, fork]}
  follow_slower_lead:
    intention: follow
    category: normal
    actors:
      lead: {lane: own, ahead: [[18, 28], [28, 45]], faster: [[-2.5, -1.5], [-1.5, 0]], kind: [car, truck]}
  follow_lead_pulls_away:
    intention: follow
    category: normal
    actors:
      lead:
        {lane: own, ahead: [[35, 45], [45, 60]], faster: [[-11, -8], [-8, -5]], behaviour: accelerate, change: 12,
         seconds: 20, rate: [[1, 1.5], [1.5, 2.5]], trigger: {distance: [[18, 24], [24, 30]]}}
  follow_lead_brakes:
    intention: follow
    category: reacting
    actors:
      lead: &brakes
        {lane: own, ahead: [[18, 25], [25, 35]], faster: [[-1, 1]], behaviour: brake, rate: [[2, 3.5], [3.5, 5]],
         change: [[5, 8], [8, 12]], seconds: 3.5, trigger: {seconds: [[1, 3], [3, 5]]}}
  follow_lead_brakes_boxed_in:
    intention: follow
    category: reacting
    side: [left, right]
    actors:
      lead: *brakes
      beside: {lane: target, ahead: [[-4, 4]], behaviour: block, seconds: 8}
  follow_cut_in:
    intention: follow
    category: reacting
    side: [left, right]
    actors:
      cutter: &cuts_in
        {lane: target, ahead: [[25, 35], [35, 45]], faster: [[-3, -2], [-2, -1]], behaviour: cut_in,
         rate: [[2, 3], [3, 5]], trigger: {distance: [[18, 22], [22, 28]]}}
  follow_truck_cuts_in:
    intention: follow
    category: reacting
    side: [left, right]
    actors:
      cutter:
        {lane: target, ahead: [[35, 45], [45, 55]], faster: [[-3, -2], [-2, -1]], kind: [truck, bus], behaviour: cut_in,
         trigger: {time_to_collision: [[3, 4], [4, 5.5]]}}
  follow_cut_in_before_braking_lead:
    intention: follow
    category: reacting
    side: [left, right]
    actors:
      cutter: *cuts_in
      lead: {lane: own, ahead: [[60, 75]], behaviour: brake, rate: [[2, 4]], trigger: {seconds: [[3, 5], [5, 7]]}}
  follow_cut_in_from_ending_lane:
    intention: follow
    category: reacting
    map: {topology: [on_ramp, merge], junction: [150, 190]}
    actors:
      cutter:
        {lane: ending, ahead: [[18, 25], [25, 35]], faster: [[-3, -1.5], [-1.5, 0]], behaviour: cut_in,
         trigger: {seconds: [[0.5, 1.5], [1.5, 3]], distance: 18}}

  change_free_road:
    intention: change
    category: normal
    side: [left, right]
  change_behind_lead:
    intention: change
    category: normal
    side: [left, right]
    actors:
      lead: &leads {lane: target, ahead: [[6, 14], [14, 30]], faster: [[-2, 0], [0, 2]]}
  change_for_exit_in_traffic:
    intention: change
    category: normal
    side: right
    map: {topology: fork, junction: [150, 190]}
    actors:
      lead: *leads
      ahead: {lane: own, ahead: [[25, 35], [35, 50]], faster: [[-2, 0]]}
  change_before_trailer:
    intention: change
    category: negotiating
    side: [left, right]
    actors:
      trailer: &negotiates
        {lane: target, ahead: [[-16, -9], [-9, -3]], faster: [[0, 1.5], [1.5, 3]], behaviour: negotiate,
         yields: [true, false], change: 4, rate: 2.5, trigger: {ego_moves: [[0.3, 0.8]]}}
  change_between_two:
    intention: change
    category: negotiating
    side: [left, right]
    actors:
      lead: &leads_closely {lane: target, ahead: [[9, 14], [14, 22]], faster: [[0, 2]]}
      trailer: *negotiates
  change_blocked:
    intention: change
    category: negotiating
    side: [left, right]
    actors:
      blocker: &blocks
        {lane: target, ahead: [[-4, 0], [0, 4]], faster: [[-1, 1]], kind: [car, truck], behaviour: block,
         seconds: [[2, 3], [3, 4.5]]}
  change_target_lead_brakes:
    intention: change
    category: reacting
    side: [left, right]
    actors:
      lead: &brakes_on_entry
        {lane: target, ahead: [[15, 22], [22, 32]], faster: [[-1, 1]], behaviour: brake, rate: [[2, 3.5], [3.5, 5]],
         change: [[5, 10]], trigger: {ego_moves: [[0.5, 1.5], [1.5, 3]]}}
  change_trailer_accelerates:
    intention: change
    category: reacting
    side: [left, right]
    actors:
      trailer: &accelerates
        {lane: target, ahead: [[-25, -16], [-16, -8]], faster: [[1, 3], [3, 5]], behaviour: accelerate, change: 5,
         rate: [[2, 4]], trigger: {seconds: [[0, 0.7], [0.7, 1.5]]}}
  change_far_lane_cuts_in:
    intention: change
    category: reacting
    side: [left, right]
    map: {lanes: [3, 4, 5]}
    actors:
      cutter:
        {lane: beyond, ahead: [[9, 15], [15, 25]], faster: [[-2, -1], [-1, 1]], behaviour: cut_in,
         rate: [[2, 3], [3, 5]], trigger: {ego_moves: [[0.3, 1.5]]}}

  merge_free_road:
    intention: merge
    category: normal
    map: &ending {topology: [on_ramp, merge], lanes: [1, 2, 3], junction: [130, 170]}
  merge_behind_lead:
    intention: merge
    category: normal
    map: *ending
    actors: {lead: *leads}
  merge_between_two:
    intention: merge
    category: negotiating
    map: *ending
    actors: {lead: *leads_closely, trailer: *negotiates}
  merge_blocked:
    intention: merge
    category: negotiating
    map: *ending
    actors: {blocker: *blocks}
  merge_lead_brakes:
    intention: merge
    category: reacting
    map: *ending
    actors: {lead: *brakes_on_entry}
  merge_trailer_accelerates:
    intention: merge
    category: reacting
    map: *ending
    actors: {trailer: *accelerates}
