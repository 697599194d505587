m,station=HUT BattV=12.600125730221093,level=1.0003615950549094 1709294370000000000
m,station=HUT BattV=12.599867895136708,level=1.00130400004513 1709294380000000000
m,station=HUT BattV=12.600640422650443,level=1.0009470809631293 1709294390000000000
m,station=HUT BattV=12.600104900117152,level=0.999296264764193 1709294400000000000
m,station=HUT BattV=12.599464330626839,level=0.998734578528954 1709294410000000000
m,station=HUT BattV=12.599871465337056,level=1.0013664634705497 1709294420000000000
m,station=HUT BattV=12.60090347018165,level=1.0000940122977608 1709294430000000000
m,station=HUT BattV=12.599542274174333,level=1.0002201951234702 1709294440000000000
m,station=HUT BattV=12.599840774990085,level=1.0005408455846858 1709294450000000000
m,station=HUT BattV=12.59934617139058,level=0.9998703863663072 1709294460000000000
m,station=HUT BattV=9.098740934467896,level=1.001513923774739 1709294470000000000
m,station=HUT BattV=9.10026445563033,level=0.9996860771854635 1709294480000000000
m,station=HUT BattV=9.101801634869865,level=1.0013151037647343 1709294490000000000
m,station=HUT BattV=9.09999554586688,level=1.0006564749350764 1709294500000000000
m,station=HUT BattV=9.100429863694822,level=1.0006960427239628 1709294510000000000
m,station=HUT BattV=9.099563564752856,level=0.9988301980922272 1709294520000000000
m,station=HUT BattV=9.10032896962946,level=0.9997414274545261 1709294530000000000
m,station=HUT BattV=9.100633352622825,level=0.9977964901193533 1709294540000000000
m,station=HUT BattV=9.101003961575842,level=0.9993820929552923 1709294550000000000
m,station=HUT BattV=9.099338471978184,level=1.000935049988114 1709294560000000000
m,station=HUT BattV=9.100188519192512,level=0.9993668059098078 1709294570000000000
m,station=HUT BattV=9.098722319833612,level=1.0006304114907683 1709294580000000000
m,station=HUT BattV=9.09924539420874,level=1.0016891074524437 1709294590000000000
m,station=HUT BattV=9.099567214152817,level=0.9992645167076577 1709294600000000000
m,station=HUT BattV=9.100161009576714,level=0.9994144711758767 1709294610000000000
m,station=HUT BattV=9.100502682849875,level=1.0009897130332859 1709294620000000000
m,station=HUT BattV=9.100873042152621,level=0.9987196060552854 1709294630000000000
m,station=HUT BattV=9.097749858826425,level=1.0003863695975663 1709294640000000000
m,station=WELL BattV=12.599376725537462,level=0.9992677326452966 1709294370000000000
m,station=WELL BattV=12.600041325979348,level=0.9994557410171427 1709294380000000000
m,station=WELL BattV=12.597674969225361,level=0.9996836998436308 1709294390000000000
m,station=WELL BattV=12.599781208336067,level=1.0004116305363742 1709294400000000000
m,station=WELL BattV=12.598754089052747,level=1.0010425133694427 1709294410000000000
m,station=WELL BattV=12.599334805326514,level=1.000351510070093 1709294420000000000
m,station=WELL BattV=12.599256500750645,level=0.9990782746237415 1709294430000000000
m,station=WELL BattV=12.598990381816462,level=0.9997908244251282 1709294440000000000
m,station=WELL BattV=12.600214659122505,level=1.00035537270904 1709294450000000000
m,station=WELL BattV=12.60078397547006,level=1.0014934311452208 1709294460000000000
m,station=WELL BattV=9.501345875423782,level=1.0007813114007005 1709294470000000000
m,station=WELL BattV=9.501458020683536,level=1.00196025831645 1709294480000000000
m,station=WELL BattV=9.500357380410659,level=0.9987916813677178 1709294490000000000
m,station=WELL BattV=9.49871163853625,level=1.000395122060182 1709294500000000000
m,station=WELL BattV=9.498815882033243,level=0.999338297427961 1709294510000000000
m,station=WELL BattV=9.50173936787713,level=0.9995040892715579 1709294520000000000
m,station=WELL BattV=12.601583472878803,level=1.0013203609870818 1709294530000000000
m,station=WELL BattV=12.60005202897426,level=1.0006836861907766 1709294540000000000
m,station=WELL BattV=12.601822011363328,level=0.9986795690299867 1709294550000000000
m,station=WELL BattV=12.600049054613825,level=1.0020023925836452 1709294560000000000
m,station=WELL BattV=12.599622436494768,level=0.9989088538823808 1709294570000000000
m,station=WELL BattV=12.600581165812413,level=1.001294558819441 1709294580000000000
m,station=WELL BattV=12.59971261229219,level=1.0015744082788447 1709294590000000000
m,station=WELL BattV=12.600249785371558,level=1.0010314530848694 1709294600000000000
m,station=WELL BattV=12.598658780285923,level=0.9985984797850825 1709294610000000000
m,station=WELL BattV=12.599835705407374,level=0.9989256351417716 1709294620000000000
m,station=WELL BattV=12.59928693190494,level=1.0006210178535402 1709294630000000000
m,station=WELL BattV=12.59941835916359,level=1.0001092796974778 1709294640000000000
health,field=BattV,measurement=m,station=HUT availability=0.8333333333333304,clipped=0.0,count=3.0,flat_s=0.0,gaps=1.0,interval_s=10.0,max=12.600640422650443,mean=12.60021134933608,min=12.599867895136708,spikes=0.0,std=0.00032114136503838276 1709290800000000000
health,field=BattV,measurement=m,station=HUT availability=6.944444444444442,clipped=0.0,count=25.0,flat_s=0.0,gaps=0.0,interval_s=10.0,max=12.60090347018165,mean=10.079927367307999,min=9.097749858826425,spikes=0.0,std=1.5714590689010333 1709294400000000000
health,field=BattV,measurement=m,station=WELL availability=0.8333333333333304,clipped=0.0,count=3.0,flat_s=0.0,gaps=1.0,interval_s=10.0,max=12.600041325979348,mean=12.599031006914055,min=12.597674969225361,spikes=0.0,std=0.0009965112799868736 1709290800000000000
health,field=BattV,measurement=m,station=WELL availability=6.944444444444442,clipped=0.0,count=25.0,flat_s=0.0,gaps=0.0,interval_s=10.0,max=12.601822011363328,mean=11.856016645176103,min=9.49871163853625,spikes=0.0,std=1.3237399764122486 1709294400000000000
health,field=level,measurement=m,station=HUT availability=0.8333333333333304,clipped=0.0,count=3.0,flat_s=0.0,gaps=1.0,interval_s=10.0,max=1.00130400004513,mean=1.0008708920210563,min=1.0003615950549094,spikes=0.0,std=0.0003884888308723728 1709290800000000000
health,field=level,measurement=m,station=HUT availability=6.944444444444442,clipped=0.0,count=25.0,flat_s=0.0,gaps=0.0,interval_s=10.0,max=1.0016891074524437,mean=1.000045465142084,min=0.9977964901193533,spikes=0.0,std=0.000983147644027617 1709294400000000000
health,field=level,measurement=m,station=WELL availability=0.8333333333333304,clipped=0.0,count=3.0,flat_s=0.0,gaps=1.0,interval_s=10.0,max=0.9996836998436308,mean=0.9994690578353568,min=0.9992677326452966,spikes=0.0,std=0.00017007876755201822 1709290800000000000
health,field=level,measurement=m,station=WELL availability=6.944444444444442,clipped=0.0,count=25.0,flat_s=0.0,gaps=0.0,interval_s=10.0,max=1.0020023925836452,mean=1.0002817604823404,min=0.9985984797850825,spikes=0.0,std=0.0010447433723462386 1709294400000000000
series_state,key=481c3e6704fb99cc,station=WELL state="{\"version\":2,\"series\":[\"m\",[[\"station\",\"WELL\"]]],\"profile\":\"{\\\"interval_s\\\":10,\\\"window_s\\\":null,\\\"continuous\\\":true,\\\"channels\\\":{\\\"BattV\\\":{\\\"unit\\\":\\\"V\\\"},\\\"level\\\":{\\\"unit\\\":\\\"m\\\"}},\\\"limits\\\":{\\\"spikes\\\":0}}\",\"arrivals\":{\"oldest\":1709294370000000000,\"newest\":1709294640000000000,\"advanced\":1709294641000000000,\"watcher\":\"\",\"live\":true,\"deliveries\":[10000000000,10000000000,10000000000,10000000000,10000000000,10000000000],\"transits\":[1000000000,1000000000,1000000000,1000000000,1000000000,1000000000],\"first_sent\":1709294411000000000,\"delivery_from\":1709294630000000000,\"has_values\":true,\"empty_sent\":0,\"paced\":23,\"long_pause_at\":1709294641000000000},\"recent\":{\"span_s\":280.0,\"interval_s\":10.0,\"channels\":{\"BattV\":{\"newest\":1709294640000000000,\"value\":12.59941835916359,\"interval_s\":10.0,\"trace\":\"7777700007777777\"},\"level\":{\"newest\":1709294640000000000,\"value\":1.0001092796974778,\"interval_s\":10.0,\"trace\":\"1251267426716013\"}},\"checks\":{\"out_of_range\":{\"BattV\":{\"low\":12.598658780285923,\"high\":12.600581165812413,\"level\":12.59958794569643},\"level\":{\"low\":0.9985984797850825,\"high\":1.0020023925836452}},\"low_availability\":{\"BattV\":{\"percent\":100.0,\"worst\":100.0},\"level\":{\"percent\":100.0,\"worst\":100.0}}}},\"text_fields\":[],\"is_migrated\":false}" 1798056000000000000
series_state,key=89aa236f6751d269,station=HUT state="{\"version\":2,\"series\":[\"m\",[[\"station\",\"HUT\"]]],\"profile\":\"{\\\"interval_s\\\":10,\\\"window_s\\\":null,\\\"continuous\\\":true,\\\"channels\\\":{\\\"BattV\\\":{\\\"unit\\\":\\\"V\\\"},\\\"level\\\":{\\\"unit\\\":\\\"m\\\"}},\\\"limits\\\":{\\\"spikes\\\":0}}\",\"arrivals\":{\"oldest\":1709294370000000000,\"newest\":1709294640000000000,\"advanced\":1709294641000000000,\"watcher\":\"\",\"live\":true,\"deliveries\":[10000000000,10000000000,10000000000,10000000000,10000000000,10000000000],\"transits\":[1000000000,1000000000,1000000000,1000000000,1000000000,1000000000],\"first_sent\":1709294411000000000,\"delivery_from\":1709294630000000000,\"has_values\":true,\"empty_sent\":0,\"paced\":23,\"long_pause_at\":1709294641000000000},\"recent\":{\"span_s\":280.0,\"interval_s\":10.0,\"channels\":{\"BattV\":{\"newest\":1709294640000000000,\"value\":9.097749858826425,\"interval_s\":10.0,\"trace\":\"7777770000000000\"},\"level\":{\"newest\":1709294640000000000,\"value\":1.0003863695975663,\"interval_s\":10.0,\"trace\":\"6324576520637325\"}},\"checks\":{\"out_of_range\":{\"BattV\":{\"low\":9.097749858826425,\"high\":9.100873042152621,\"level\":12.60021134933608},\"level\":{\"low\":0.9987196060552854,\"high\":1.0016891074524437}},\"low_availability\":{\"BattV\":{\"percent\":100.0,\"worst\":100.0},\"level\":{\"percent\":100.0,\"worst\":100.0}}}},\"text_fields\":[],\"is_migrated\":false}" 1798056000000000000
incidents,check=out_of_range,station=HUT last=0.0,open=1.0,reason="BattV 9.1 V, under 11 V",record="{\"station\":\"HUT\",\"check\":\"out_of_range\",\"start\":1709294471000000000,\"severity\":\"alarm\",\"reason\":\"BattV 9.1 V, under 11 V\",\"channels\":[\"BattV\"],\"saved\":1709294471000000000}",severity="alarm",start_ms=1709294471000.0 1798057402017396213
incidents,check=out_of_range,station=HUT last=0.0,open=1.0,reason="BattV 9.1 V, under 11 V",record="{\"station\":\"HUT\",\"check\":\"out_of_range\",\"start\":1709294471000000000,\"severity\":\"alarm\",\"reason\":\"BattV 9.1 V, under 11 V\",\"channels\":[\"BattV\"],\"told\":{\"cd8ddfa87c\":{\"at\":1709294471000000000,\"since\":1709294471000000000,\"severity\":\"alarm\"}},\"sent\":[{\"at\":1709294471000000000,\"to\":\"json (URL 1 of [notify])\",\"kind\":\"failure\"}],\"saved\":1709294471000000000}",severity="alarm",start_ms=1709294471000.0 1798057402094877662
incidents,check=out_of_range,station=HUT last=0.0,notes="on my way",open=1.0,reason="BattV 9.1 V, under 11 V",record="{\"station\":\"HUT\",\"check\":\"out_of_range\",\"start\":1709294471000000000,\"severity\":\"alarm\",\"reason\":\"BattV 9.1 V, under 11 V\",\"channels\":[\"BattV\"],\"told\":{\"cd8ddfa87c\":{\"at\":1709294471000000000,\"since\":1709294471000000000,\"severity\":\"alarm\"}},\"sent\":[{\"at\":1709294471000000000,\"to\":\"json (URL 1 of [notify])\",\"kind\":\"failure\"}],\"actions\":[{\"kind\":\"ack\",\"target\":\"HUT\",\"at\":1709294521000000000,\"by\":\"me\",\"note\":\"on my way\",\"checks\":[\"out_of_range\"]}],\"saved\":1709294531000000000}",severity="alarm",start_ms=1709294471000.0 1798057403837001876
incidents,check=out_of_range,station=WELL last=0.0,open=1.0,reason="BattV 9.5 V, under 11 V",record="{\"station\":\"WELL\",\"check\":\"out_of_range\",\"start\":1709294471000000000,\"severity\":\"alarm\",\"reason\":\"BattV 9.5 V, under 11 V\",\"channels\":[\"BattV\"],\"saved\":1709294471000000000}",severity="alarm",start_ms=1709294471000.0 1798057402017396214
incidents,check=out_of_range,station=WELL last=0.0,open=1.0,reason="BattV 9.5 V, under 11 V",record="{\"station\":\"WELL\",\"check\":\"out_of_range\",\"start\":1709294471000000000,\"severity\":\"alarm\",\"reason\":\"BattV 9.5 V, under 11 V\",\"channels\":[\"BattV\"],\"told\":{\"cd8ddfa87c\":{\"at\":1709294471000000000,\"since\":1709294471000000000,\"severity\":\"alarm\"}},\"sent\":[{\"at\":1709294471000000000,\"to\":\"json (URL 1 of [notify])\",\"kind\":\"failure\"}],\"saved\":1709294471000000000}",severity="alarm",start_ms=1709294471000.0 1798057402094877663
incidents,check=out_of_range,station=WELL last=0.0,notes="new batteries",open=1.0,reason="BattV was 9.5 V, under 11 V",record="{\"station\":\"WELL\",\"check\":\"out_of_range\",\"start\":1709294471000000000,\"severity\":\"alarm\",\"reason\":\"BattV was 9.5 V, under 11 V\",\"channels\":[\"BattV\"],\"told\":{\"cd8ddfa87c\":{\"at\":1709294471000000000,\"since\":1709294471000000000,\"severity\":\"alarm\"}},\"sent\":[{\"at\":1709294471000000000,\"to\":\"json (URL 1 of [notify])\",\"kind\":\"failure\"}],\"actions\":[{\"kind\":\"mute\",\"target\":\"W*\",\"at\":1709294521000000000,\"by\":\"me\",\"note\":\"new batteries\",\"until\":1709298121000000000}],\"saved\":1709294531000000000}",severity="alarm",start_ms=1709294471000.0 1798057403837001877
incidents,check=out_of_range,station=WELL end_ms=1709294611000.0,last=1.0,notes="new batteries",open=0.0,reason="BattV was 9.5 V, under 11 V",record="{\"station\":\"WELL\",\"check\":\"out_of_range\",\"start\":1709294471000000000,\"severity\":\"alarm\",\"reason\":\"BattV was 9.5 V, under 11 V\",\"end\":1709294611000000000,\"channels\":[\"BattV\"],\"told\":{\"cd8ddfa87c\":{\"at\":1709294471000000000,\"since\":1709294471000000000,\"severity\":\"alarm\"}},\"sent\":[{\"at\":1709294471000000000,\"to\":\"json (URL 1 of [notify])\",\"kind\":\"failure\"}],\"actions\":[{\"kind\":\"mute\",\"target\":\"W*\",\"at\":1709294521000000000,\"by\":\"me\",\"note\":\"new batteries\",\"until\":1709298121000000000}],\"saved\":1709294611000000000,\"is_end_saved\":true}",severity="alarm",start_ms=1709294471000.0 1798057405420083997
incident_actions,action=ack,target=HUT record="{\"kind\":\"ack\",\"target\":\"HUT\",\"at\":1709294521000000000,\"by\":\"me\",\"note\":\"on my way\",\"until\":0,\"checks\":[\"out_of_range\"]}" 1798057403502336444
incident_actions,action=mute,target=W* record="{\"kind\":\"mute\",\"target\":\"W*\",\"at\":1709294521000000000,\"by\":\"me\",\"note\":\"new batteries\",\"until\":1709298121000000000,\"checks\":[]}" 1798057403548063305
