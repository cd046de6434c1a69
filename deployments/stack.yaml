AWSTemplateFormatVersion: "2010-09-09"
Description: hlsvi, the HLS-VI backfill. Applied by `hlsvi deploy`; the outputs become its settings.

Parameters:
  Stage: {Type: String, AllowedValues: [dev, prod]}
  Image: {Type: String, Description: "The job's image. Give each build its own tag: instances cache it."}
  Subnets: {Type: "List<AWS::EC2::Subnet::Id>"}
  SecurityGroups: {Type: "List<AWS::EC2::SecurityGroup::Id>"}
  OutputBucket: {Type: String, Description: Where products go. It is not created here.}
  ExtraOutputBucket: {Type: String, Default: "", Description: "A second bucket that jobs may write, for trials or other orders."}
  SourceBucket: {Type: String, Default: lp-prod-protected}
  ThumbnailBucket: {Type: String, Default: lp-prod-public}
  MaxVcpus: {Type: Number, Default: 0, MinValue: 0, Description: "The ceiling. 0 is the stage's: 16 for dev, 256 for prod."}
  DiskGiB: {Type: Number, Default: 50, MinValue: 30, Description: "An instance's disk. A job that makes a month keeps its granules there."}
  WebhookUrl: {Type: String, Default: "", Description: "A Prefect Cloud webhook, or https://SERVER/api/events. Without one, only the schedule starts the monitor."}
  WebhookKind: {Type: String, Default: server, AllowedValues: [server, cloud]}
  WebhookSecret: {Type: String, Default: "", Description: The secret whose value is the webhook's whole Authorization header.}
  EarthdataLoginSecret: {Type: String, Default: "", Description: "The ARN of a secret with username and password. Without one, jobs read as their role, and pay."}
  ResponsesTopic: {Type: String, Default: "", Description: The ARN of the SNS topic with the archive's CNM responses.}
  AlarmTopic: {Type: String, Default: "", Description: The ARN of the SNS topic that alarms go to.}
  PermissionsBoundary: {Type: String, Default: "", Description: The ARN of a policy that bounds every role.}
  Architecture: {Type: String, Default: amd64, AllowedValues: [amd64, arm64], Description: "Of the instances and both images. arm64 is Graviton."}
  InstanceTypes: {Type: String, Default: "", Description: "With commas, and of that architecture. By default, compute-optimised ones of 4 to 16 vCPUs."}
  AmiParameter: {Type: String, Default: "", Description: The name of an SSM parameter that holds an ECS-optimised AMI's id.}
  JobRoleName: {Type: String, Default: "", Description: "`hlsvi deploy` names a new stack's. Changing it replaces the role."}
  WorkerRoleName: {Type: String, Default: "", Description: Likewise.}
  ReaderRole: {Type: String, Default: "", Description: The ARN of a role to assume for reading the source.}
  OutputKmsKey: {Type: String, Default: "", Description: The ARN of the KMS key that the output bucket demands or uses.}
  OutputAcl: {Type: String, Default: "", AllowedValues: ["", bucket-owner-full-control, bucket-owner-read]}
  WorkerImage: {Type: String, Default: "", Description: Runs the Prefect worker from this image as a Fargate service.}
  WorkerPublicIp: {Type: String, Default: DISABLED, AllowedValues: [ENABLED, DISABLED], Description: Enable it in public subnets.}
  PrefectKeySecret: {Type: String, Default: "", Description: "The ARN of a secret whose value is Prefect Cloud's API key, or a server's user:password."}
  # `hlsvi deploy` fills in the rest.
  PrefectApiUrl: {Type: String, Default: ""}
  PrefectKeyVariable: {Type: String, Default: PREFECT_API_KEY, AllowedValues: [PREFECT_API_KEY, PREFECT_API_AUTH_STRING]}
  PrefectName: {Type: String, Default: hlsvi}
  WorkPool: {Type: String, Default: hlsvi}
  StateBucketExists: {Type: String, Default: "false", AllowedValues: ["false", "true"], Description: An earlier stack has left it.}
  ReconciliationLocation: {Type: String, Default: "", Description: "bucket/prefix, from the setting"}
  ReportsLocation: {Type: String, Default: "", Description: "bucket/prefix, from the setting"}
  InboxLocation: {Type: String, Default: "", Description: "bucket/prefix, from the setting responses"}

Rules:
  WebhookIsAuthenticated:
    RuleCondition: !Not [!Equals [!Ref WebhookUrl, ""]]
    Assertions:
      - {Assert: !Not [!Equals [!Ref WebhookSecret, ""]], AssertDescription: WebhookUrl needs WebhookSecret.}
  WorkerHasAServer:
    RuleCondition: !Not [!Equals [!Ref WorkerImage, ""]]
    Assertions:
      - {Assert: !Not [!Equals [!Ref PrefectApiUrl, ""]], AssertDescription: WorkerImage needs PrefectApiUrl.}

Mappings:
  Stages:
    dev: {MaxVcpus: 16, LogDays: 14}
    prod: {MaxVcpus: 256, LogDays: 90}
  Architectures:
    # Not c5a, whose disks give a third of the others' throughput.
    amd64: {Fargate: X86_64, Instances: "c5.xlarge,c5.2xlarge,c5.4xlarge,c6a.xlarge,c6a.2xlarge,c6a.4xlarge,c6i.xlarge,c6i.2xlarge,c6i.4xlarge,c7a.xlarge,c7a.2xlarge,c7a.4xlarge,c7i.xlarge,c7i.2xlarge,c7i.4xlarge"}
    arm64: {Fargate: ARM64, Instances: "c6g.xlarge,c6g.2xlarge,c6g.4xlarge,c6gn.xlarge,c6gn.2xlarge,c6gn.4xlarge,c7g.xlarge,c7g.2xlarge,c7g.4xlarge"}

Conditions:
  UsesStageCeiling: !Equals [!Ref MaxVcpus, "0"]
  HasExtraOutput: !Not [!Equals [!Ref ExtraOutputBucket, ""]]
  HasWebhook: !Not [!Equals [!Ref WebhookUrl, ""]]
  IsCloudWebhook: !Equals [!Ref WebhookKind, cloud]
  HasEarthdata: !Not [!Equals [!Ref EarthdataLoginSecret, ""]]
  HasResponses: !Not [!Equals [!Ref ResponsesTopic, ""]]
  HasAlarmTopic: !Not [!Equals [!Ref AlarmTopic, ""]]
  HasBoundary: !Not [!Equals [!Ref PermissionsBoundary, ""]]
  HasInstanceTypes: !Not [!Equals [!Ref InstanceTypes, ""]]
  HasAmi: !Not [!Equals [!Ref AmiParameter, ""]]
  HasJobRoleName: !Not [!Equals [!Ref JobRoleName, ""]]
  HasWorkerRoleName: !Not [!Equals [!Ref WorkerRoleName, ""]]
  HasReaderRole: !Not [!Equals [!Ref ReaderRole, ""]]
  HasKmsKey: !Not [!Equals [!Ref OutputKmsKey, ""]]
  HasAcl: !Not [!Equals [!Ref OutputAcl, ""]]
  HasWorker: !Not [!Equals [!Ref WorkerImage, ""]]
  HasPrefectKey: !Not [!Equals [!Ref PrefectKeySecret, ""]]
  HasReconciliation: !Not [!Equals [!Ref ReconciliationLocation, ""]]
  HasReports: !Not [!Equals [!Ref ReportsLocation, ""]]
  HasInbox: !Not [!Equals [!Ref InboxLocation, ""]]
  MakesStateBucket: !Equals [!Ref StateBucketExists, "false"]

Resources:
  # ---- State

  StateBucket:
    Type: AWS::S3::Bucket
    Condition: MakesStateBucket
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      BucketName: !Sub hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}
      VersioningConfiguration: {Status: Enabled}
      BucketEncryption:
        ServerSideEncryptionConfiguration:
          - ServerSideEncryptionByDefault: {SSEAlgorithm: AES256}
      PublicAccessBlockConfiguration:
        {BlockPublicAcls: true, BlockPublicPolicy: true, IgnorePublicAcls: true, RestrictPublicBuckets: true}
      InventoryConfigurations:
        - Id: logs
          Enabled: true
          Prefix: state/order=
          IncludedObjectVersions: Current
          ScheduleFrequency: Weekly
          OptionalFields: [LastModifiedDate]
          Destination:
            BucketArn: !Sub arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}
            Format: Parquet
            Prefix: s3-inventory
      LifecycleConfiguration:
        Rules:
          - {Id: old-inventories, Status: Enabled, Prefix: s3-inventory/, ExpirationInDays: 21}
          - {Id: query-results, Status: Enabled, Prefix: athena/, ExpirationInDays: 7}
          - {Id: old-versions, Status: Enabled, NoncurrentVersionExpiration: {NoncurrentDays: 7}, ExpiredObjectDeleteMarker: true}

  StateBucketPolicy:
    Type: AWS::S3::BucketPolicy
    Properties:
      Bucket: !If [MakesStateBucket, !Ref StateBucket, !Sub "hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}"]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!Sub "arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}", !Sub "arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/*"]
            Condition: {Bool: {"aws:SecureTransport": "false"}}
          - Effect: Allow
            Principal: {Service: s3.amazonaws.com}
            Action: s3:PutObject
            Resource: !Sub arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/s3-inventory/*
            Condition:
              ArnLike: {"aws:SourceArn": !Sub "arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}"}
              StringEquals: {"aws:SourceAccount": !Ref AWS::AccountId}

  EarthdataCredentials:
    Type: AWS::SecretsManager::Secret
    Condition: HasEarthdata
    Properties:
      Description: Earthdata's temporary S3 credentials, kept fresh by the rotate-credentials flow.

  # ---- Compute

  JobLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      LogGroupName: !Sub /hlsvi/${Stage}/jobs
      RetentionInDays: !FindInMap [Stages, !Ref Stage, LogDays]

  LaunchTemplate:
    Type: AWS::EC2::LaunchTemplate
    Properties:
      LaunchTemplateName: !Sub hlsvi-${Stage}
      LaunchTemplateData:
        MetadataOptions: {HttpTokens: required, HttpPutResponseHopLimit: 1}
        # A job keeps under 1 GB of scratch, and the largest instance below runs 16 jobs.
        BlockDeviceMappings:
          - {DeviceName: /dev/xvda, Ebs: {VolumeSize: !Ref DiskGiB, VolumeType: gp3, Throughput: 500, Encrypted: true}}
        UserData: !Base64 |
          MIME-Version: 1.0
          Content-Type: multipart/mixed; boundary="part"

          --part
          Content-Type: text/x-shellscript; charset="us-ascii"

          #!/bin/bash
          echo ECS_IMAGE_PULL_BEHAVIOR=prefer-cached >> /etc/ecs/ecs.config
          echo ECS_ENABLE_SPOT_INSTANCE_DRAINING=true >> /etc/ecs/ecs.config

          --part--

  ComputeEnvironment:
    Type: AWS::Batch::ComputeEnvironment
    Properties:
      Type: MANAGED
      # Updated in place, where running jobs may finish.
      ReplaceComputeEnvironment: false
      UpdatePolicy: {TerminateJobsOnUpdate: false, JobExecutionTimeoutMinutes: 60}
      State: ENABLED
      ComputeResources:
        Type: SPOT
        AllocationStrategy: SPOT_CAPACITY_OPTIMIZED
        InstanceTypes: !Split [",", !If [HasInstanceTypes, !Ref InstanceTypes, !FindInMap [Architectures, !Ref Architecture, Instances]]]
        Ec2Configuration: !If
          - HasAmi
          - [{ImageType: ECS_AL2023, ImageIdOverride: !Sub "{{resolve:ssm:${AmiParameter}}}"}]
          - !Ref AWS::NoValue
        Tags: {Application: hlsvi}
        MinvCpus: 0
        MaxvCpus: !If [UsesStageCeiling, !FindInMap [Stages, !Ref Stage, MaxVcpus], !Ref MaxVcpus]
        InstanceRole: !GetAtt InstanceProfile.Arn
        LaunchTemplate: {LaunchTemplateId: !Ref LaunchTemplate, Version: !GetAtt LaunchTemplate.LatestVersionNumber}
        Subnets: !Ref Subnets
        SecurityGroupIds: !Ref SecurityGroups

  JobQueue:
    Type: AWS::Batch::JobQueue
    Properties:
      JobQueueName: !Sub hlsvi-${Stage}
      State: ENABLED
      Priority: 1
      ComputeEnvironmentOrder:
        - {Order: 1, ComputeEnvironment: !Ref ComputeEnvironment}
      # A job that fits no instance would block all those behind it.
      JobStateTimeLimitActions:
        - {State: RUNNABLE, Reason: "MISCONFIGURATION:JOB_RESOURCE_REQUIREMENT", MaxTimeSeconds: 600, Action: CANCEL}
        - {State: RUNNABLE, Reason: "MISCONFIGURATION:COMPUTE_ENVIRONMENT_MAX_RESOURCE", MaxTimeSeconds: 600, Action: CANCEL}

  JobDefinition:
    Type: AWS::Batch::JobDefinition
    Properties:
      JobDefinitionName: !Sub hlsvi-${Stage}
      Type: container
      # Orders keep the revision that they were planned with.
      ResourceRetentionPolicy: {SkipDeregisterOnUpdate: true}
      Timeout: {AttemptDurationSeconds: 1800}
      RetryStrategy:
        Attempts: 3
        EvaluateOnExit:
          - {OnStatusReason: "Host EC2*", Action: RETRY}
          - {OnReason: "CannotPullContainerError*", Action: RETRY}
          - {OnReason: "*", Action: EXIT}
      ContainerProperties:
        Image: !Ref Image
        JobRoleArn: !GetAtt JobRole.Arn
        ResourceRequirements:
          - {Type: VCPU, Value: "1"}
          - {Type: MEMORY, Value: "1536"}
        # For jobs of the single-granule form. A plan carries its own.
        Environment:
          - {Name: OUTPUT_BUCKET, Value: !Ref OutputBucket}
          - {Name: HLSVI_SOURCE, Value: !Sub "s3://${SourceBucket}"}
          - {Name: HLSVI_THUMBNAIL_SOURCE, Value: !Sub "s3://${ThumbnailBucket}"}
          - {Name: HLSVI_EARTHDATA_SECRET, Value: !If [HasEarthdata, !Ref EarthdataCredentials, ""]}
          - {Name: HLSVI_READER_ROLE, Value: !Ref ReaderRole}
          - {Name: HLSVI_OUTPUT_ACL, Value: !Ref OutputAcl}
          - {Name: HLSVI_OUTPUT_KMS_KEY, Value: !Ref OutputKmsKey}
          - {Name: AWS_DEFAULT_REGION, Value: !Ref AWS::Region}
        LogConfiguration:
          LogDriver: awslogs
          Options: {awslogs-group: !Ref JobLogs, awslogs-region: !Ref AWS::Region, awslogs-stream-prefix: job}

  # ---- Events

  EventDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      {QueueName: !Sub "hlsvi-${Stage}-events-dead", MessageRetentionPeriod: 1209600, SqsManagedSseEnabled: true}

  WebhookDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      {QueueName: !Sub "hlsvi-${Stage}-webhook-dead", MessageRetentionPeriod: 86400, SqsManagedSseEnabled: true}

  Events:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub hlsvi-${Stage}-events
      MessageRetentionPeriod: 1209600
      VisibilityTimeout: 300
      SqsManagedSseEnabled: true
      RedrivePolicy: {deadLetterTargetArn: !GetAtt EventDeadLetters.Arn, maxReceiveCount: 20}

  EventQueuesPolicy:
    Type: AWS::SQS::QueuePolicy
    Properties:
      Queues: [!Ref Events, !Ref EventDeadLetters, !Ref WebhookDeadLetters]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: events.amazonaws.com}
            Action: sqs:SendMessage
            Resource: !Sub arn:${AWS::Partition}:sqs:${AWS::Region}:${AWS::AccountId}:hlsvi-${Stage}-*
            Condition: {ArnEquals: {"aws:SourceArn": !GetAtt FinishedJobs.Arn}}

  FinishedJobs:
    Type: AWS::Events::Rule
    Properties:
      Name: !Sub hlsvi-${Stage}-finished-jobs
      State: ENABLED
      EventPattern:
        source: [aws.batch]
        detail-type: [Batch Job State Change]
        detail:
          status: [SUCCEEDED, FAILED]
          jobQueue: [!Ref JobQueue]
      Targets:
        - Id: queue
          Arn: !GetAtt Events.Arn
          DeadLetterConfig: {Arn: !GetAtt EventDeadLetters.Arn}
        - !If
          - HasWebhook
          - Id: webhook
            Arn: !GetAtt Webhook.Arn
            RoleArn: !GetAtt WebhookRole.Arn
            DeadLetterConfig: {Arn: !GetAtt WebhookDeadLetters.Arn}
            RetryPolicy: {MaximumEventAgeInSeconds: 3600, MaximumRetryAttempts: 10}
            HttpParameters:
              HeaderParameters: {Content-Type: application/json}
            InputTransformer:
              InputPathsMap: {id: $.id, time: $.time, job: $.detail.jobId}
              InputTemplate: !If
                - IsCloudWebhook
                - '{"detail": {"jobId": "<job>"}}'
                - !Sub >-
                  [{"id": "<id>", "occurred": "<time>", "event": "hlsvi.job.finished",
                  "resource": {"prefect.resource.id": "${PrefectName}.engine.batch"},
                  "payload": {"detail": {"jobId": "<job>"}}}]
          - !Ref AWS::NoValue

  WebhookConnection:
    Type: AWS::Events::Connection
    Condition: HasWebhook
    Properties:
      AuthorizationType: API_KEY
      AuthParameters:
        ApiKeyAuthParameters:
          ApiKeyName: Authorization
          ApiKeyValue: !Sub "{{resolve:secretsmanager:${WebhookSecret}}}"

  Webhook:
    Type: AWS::Events::ApiDestination
    Condition: HasWebhook
    Properties:
      ConnectionArn: !GetAtt WebhookConnection.Arn
      HttpMethod: POST
      InvocationEndpoint: !Ref WebhookUrl
      InvocationRateLimitPerSecond: 10

  Responses:
    Type: AWS::SQS::Queue
    Condition: HasResponses
    Properties:
      QueueName: !Sub hlsvi-${Stage}-responses
      MessageRetentionPeriod: 1209600
      VisibilityTimeout: 300
      SqsManagedSseEnabled: true

  ResponsesPolicy:
    Type: AWS::SQS::QueuePolicy
    Condition: HasResponses
    Properties:
      Queues: [!Ref Responses]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: sns.amazonaws.com}
            Action: sqs:SendMessage
            Resource: !GetAtt Responses.Arn
            Condition: {ArnEquals: {"aws:SourceArn": !Ref ResponsesTopic}}

  ResponsesSubscription:
    Type: AWS::SNS::Subscription
    Condition: HasResponses
    Properties: {TopicArn: !Ref ResponsesTopic, Protocol: sqs, Endpoint: !GetAtt Responses.Arn}

  # ---- Alarms

  OldEventAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A finished job has waited an hour for the monitor. Is the Prefect worker running?
      Namespace: AWS/SQS
      MetricName: ApproximateAgeOfOldestMessage
      Dimensions: [{Name: QueueName, Value: !GetAtt Events.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 3600
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopic], []]

  EventDeadLetterAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Job events did not reach the monitor. The sweep settles their jobs.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{Name: QueueName, Value: !GetAtt EventDeadLetters.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopic], []]

  WebhookDeadLetterAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The Prefect webhook refuses or does not answer. The monitor's schedule covers for it.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{Name: QueueName, Value: !GetAtt WebhookDeadLetters.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopic], []]

  # ---- Roles

  InstanceRole:
    Type: AWS::IAM::Role
    Properties:
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundary, !Ref AWS::NoValue]
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Principal: {Service: ec2.amazonaws.com}, Action: "sts:AssumeRole"}]
      ManagedPolicyArns:
        - !Sub arn:${AWS::Partition}:iam::aws:policy/service-role/AmazonEC2ContainerServiceforEC2Role

  InstanceProfile:
    Type: AWS::IAM::InstanceProfile
    Properties: {Roles: [!Ref InstanceRole]}

  WebhookRole:
    Type: AWS::IAM::Role
    Condition: HasWebhook
    Properties:
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundary, !Ref AWS::NoValue]
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Principal: {Service: events.amazonaws.com}, Action: "sts:AssumeRole"}]
      Policies:
        - PolicyName: webhook
          PolicyDocument:
            Version: "2012-10-17"
            Statement: [{Effect: Allow, Action: "events:InvokeApiDestination", Resource: !GetAtt Webhook.Arn}]

  # What jobs and workers both need. Without ListBucket a missing key answers 403, not 404.
  ReadPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: [s3:GetObject, s3:ListBucket]
            Resource:
              - !Sub arn:${AWS::Partition}:s3:::${SourceBucket}
              - !Sub arn:${AWS::Partition}:s3:::${SourceBucket}/*
              - !Sub arn:${AWS::Partition}:s3:::${ThumbnailBucket}
              - !Sub arn:${AWS::Partition}:s3:::${ThumbnailBucket}/*
              - !Sub arn:${AWS::Partition}:s3:::${OutputBucket}
              - !Sub arn:${AWS::Partition}:s3:::${OutputBucket}/*
              - !If [HasExtraOutput, !Sub "arn:${AWS::Partition}:s3:::${ExtraOutputBucket}", !Ref AWS::NoValue]
              - !If [HasExtraOutput, !Sub "arn:${AWS::Partition}:s3:::${ExtraOutputBucket}/*", !Ref AWS::NoValue]
          - {Effect: Allow, Action: "s3:ListBucket", Resource: !Sub "arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}"}
          - !If
            - HasEarthdata
            - {Effect: Allow, Action: "secretsmanager:GetSecretValue", Resource: !Ref EarthdataCredentials}
            - !Ref AWS::NoValue
          - !If
            - HasReaderRole
            - {Effect: Allow, Action: "sts:AssumeRole", Resource: !Ref ReaderRole}
            - !Ref AWS::NoValue
          - !If
            - HasKmsKey
            - {Effect: Allow, Action: [kms:GenerateDataKey, kms:Decrypt], Resource: !Ref OutputKmsKey}
            - !Ref AWS::NoValue
          - !If
            - HasAcl
            - Effect: Allow
              Action: s3:PutObjectAcl
              Resource:
                - !Sub arn:${AWS::Partition}:s3:::${OutputBucket}/*
                - !If [HasExtraOutput, !Sub "arn:${AWS::Partition}:s3:::${ExtraOutputBucket}/*", !Ref AWS::NoValue]
              Condition: {StringEquals: {"s3:x-amz-acl": !Ref OutputAcl}}
            - !Ref AWS::NoValue

  JobRole:
    Type: AWS::IAM::Role
    Properties:
      RoleName: !If [HasJobRoleName, !Ref JobRoleName, !Ref AWS::NoValue]
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundary, !Ref AWS::NoValue]
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Principal: {Service: ecs-tasks.amazonaws.com}, Action: "sts:AssumeRole"}]
      ManagedPolicyArns: [!Ref ReadPolicy]
      Policies:
        - PolicyName: job
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: s3:GetObject
                Resource:
                  - !Sub arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/state/order=*/plans/*
                  - !Sub arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/state/order=*/receipts/*
                  - !Sub arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/state/canary/*
              - Effect: Allow
                Action: s3:DeleteObject
                Resource:
                  - !Sub arn:${AWS::Partition}:s3:::${OutputBucket}/*.hlsvi-probe
                  - !If [HasExtraOutput, !Sub "arn:${AWS::Partition}:s3:::${ExtraOutputBucket}/*.hlsvi-probe", !Ref AWS::NoValue]
              - Effect: Allow
                Action: s3:PutObject
                Resource:
                  - !Sub arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/state/order=*/receipts/*
                  - !Sub arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/state/canary/*
                  - !Sub arn:${AWS::Partition}:s3:::${OutputBucket}/*
                  - !If [HasExtraOutput, !Sub "arn:${AWS::Partition}:s3:::${ExtraOutputBucket}/*", !Ref AWS::NoValue]

  WorkerRole:
    Type: AWS::IAM::Role
    Properties:
      RoleName: !If [HasWorkerRoleName, !Ref WorkerRoleName, !Ref AWS::NoValue]
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundary, !Ref AWS::NoValue]
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal:
              Service: [ec2.amazonaws.com, ecs-tasks.amazonaws.com]
              AWS: !Sub arn:${AWS::Partition}:iam::${AWS::AccountId}:root
            Action: sts:AssumeRole
      ManagedPolicyArns: [!Ref ReadPolicy]
      Policies:
        - PolicyName: worker
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [s3:GetObject, s3:PutObject, s3:DeleteObject]
                Resource: !Sub arn:${AWS::Partition}:s3:::hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/state/*
              - !If
                - HasReconciliation
                - Effect: Allow
                  Action: [s3:GetObject, s3:PutObject, s3:DeleteObject, s3:ListBucket]
                  Resource:
                    - !Sub arn:${AWS::Partition}:s3:::${ReconciliationLocation}/*
                    - !Join ["", [!Sub "arn:${AWS::Partition}:s3:::", !Select [0, !Split [/, !Ref ReconciliationLocation]]]]
                - !Ref AWS::NoValue
              - !If
                - HasReports
                - Effect: Allow
                  Action: [s3:GetObject, s3:PutObject, s3:DeleteObject, s3:ListBucket]
                  Resource:
                    - !Sub arn:${AWS::Partition}:s3:::${ReportsLocation}/*
                    - !Join ["", [!Sub "arn:${AWS::Partition}:s3:::", !Select [0, !Split [/, !Ref ReportsLocation]]]]
                - !Ref AWS::NoValue
              - !If
                - HasInbox
                - Effect: Allow
                  Action: [s3:GetObject, s3:PutObject, s3:DeleteObject, s3:ListBucket]
                  Resource:
                    - !Sub arn:${AWS::Partition}:s3:::${InboxLocation}/*
                    - !Join ["", [!Sub "arn:${AWS::Partition}:s3:::", !Select [0, !Split [/, !Ref InboxLocation]]]]
                - !Ref AWS::NoValue
              # Redelivery rewrites a manifest, and nothing else.
              - Effect: Allow
                Action: s3:PutObject
                Resource:
                  - !Sub arn:${AWS::Partition}:s3:::${OutputBucket}/*.v2.0.json
                  - !If [HasExtraOutput, !Sub "arn:${AWS::Partition}:s3:::${ExtraOutputBucket}/*.v2.0.json", !Ref AWS::NoValue]
              - Effect: Allow
                Action: batch:SubmitJob
                Resource:
                  - !Ref JobQueue
                  - !Sub arn:${AWS::Partition}:batch:${AWS::Region}:${AWS::AccountId}:job-definition/hlsvi-${Stage}*
              - Effect: Allow
                Action: batch:TerminateJob
                Resource: !Sub arn:${AWS::Partition}:batch:${AWS::Region}:${AWS::AccountId}:job/*
              # These take no resource.
              - Effect: Allow
                Action: [batch:DescribeJobs, batch:ListJobs, batch:DescribeJobDefinitions, batch:DescribeJobQueues,
                  batch:DescribeComputeEnvironments, servicequotas:GetServiceQuota]
                Resource: "*"
              - {Effect: Allow, Action: "logs:GetLogEvents", Resource: !GetAtt JobLogs.Arn}
              - Effect: Allow
                Action: [sqs:ReceiveMessage, sqs:DeleteMessage, sqs:GetQueueAttributes]
                Resource: [!GetAtt Events.Arn, !If [HasResponses, !GetAtt Responses.Arn, !Ref AWS::NoValue]]
              - Effect: Allow
                Action: [events:DescribeRule, events:ListTargetsByRule]
                Resource: !GetAtt FinishedJobs.Arn
              - !If
                - HasEarthdata
                - {Effect: Allow, Action: "secretsmanager:GetSecretValue", Resource: !Ref EarthdataLoginSecret}
                - !Ref AWS::NoValue
              - !If
                - HasEarthdata
                - {Effect: Allow, Action: "secretsmanager:PutSecretValue", Resource: !Ref EarthdataCredentials}
                - !Ref AWS::NoValue

  WorkerProfile:
    Type: AWS::IAM::InstanceProfile
    Properties: {Roles: [!Ref WorkerRole]}

  # ---- The worker

  WorkerLogs:
    Type: AWS::Logs::LogGroup
    Condition: HasWorker
    # It says why a worker that would not start has rolled the stack back.
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      RetentionInDays: !FindInMap [Stages, !Ref Stage, LogDays]

  WorkerStartRole:
    Type: AWS::IAM::Role
    Condition: HasWorker
    Properties:
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundary, !Ref AWS::NoValue]
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Principal: {Service: ecs-tasks.amazonaws.com}, Action: "sts:AssumeRole"}]
      ManagedPolicyArns:
        - !Sub arn:${AWS::Partition}:iam::aws:policy/service-role/AmazonECSTaskExecutionRolePolicy
      Policies:
        - !If
          - HasPrefectKey
          - PolicyName: key
            PolicyDocument:
              Version: "2012-10-17"
              Statement: [{Effect: Allow, Action: "secretsmanager:GetSecretValue", Resource: !Ref PrefectKeySecret}]
          - !Ref AWS::NoValue

  WorkerTask:
    Type: AWS::ECS::TaskDefinition
    Condition: HasWorker
    Properties:
      Family: !Sub hlsvi-${Stage}-worker
      RequiresCompatibilities: [FARGATE]
      NetworkMode: awsvpc
      RuntimePlatform: {OperatingSystemFamily: LINUX, CpuArchitecture: !FindInMap [Architectures, !Ref Architecture, Fargate]}
      Cpu: "1024"
      Memory: "4096"
      TaskRoleArn: !GetAtt WorkerRole.Arn
      ExecutionRoleArn: !GetAtt WorkerStartRole.Arn
      ContainerDefinitions:
        - Name: worker
          Image: !Ref WorkerImage
          Command: [prefect, worker, start, --pool, !Ref WorkPool, --type, process, --limit, "4"]
          LinuxParameters: {InitProcessEnabled: true}
          StopTimeout: 120
          Environment:
            - {Name: PREFECT_API_URL, Value: !Ref PrefectApiUrl}
            - {Name: AWS_DEFAULT_REGION, Value: !Ref AWS::Region}
          Secrets:
            - !If [HasPrefectKey, {Name: !Ref PrefectKeyVariable, ValueFrom: !Ref PrefectKeySecret}, !Ref AWS::NoValue]
          LogConfiguration:
            LogDriver: awslogs
            Options: {awslogs-group: !Ref WorkerLogs, awslogs-region: !Ref AWS::Region, awslogs-stream-prefix: worker}

  WorkerCluster:
    Type: AWS::ECS::Cluster
    Condition: HasWorker
    Properties: {ClusterName: !Sub "hlsvi-${Stage}-worker"}

  WorkerService:
    Type: AWS::ECS::Service
    Condition: HasWorker
    Properties:
      Cluster: !Ref WorkerCluster
      TaskDefinition: !Ref WorkerTask
      LaunchType: FARGATE
      DesiredCount: 1
      PropagateTags: SERVICE
      # Without it, an image that cannot start holds the stack for three hours.
      DeploymentConfiguration: {DeploymentCircuitBreaker: {Enable: true, Rollback: true}}
      NetworkConfiguration:
        AwsvpcConfiguration: {Subnets: !Ref Subnets, SecurityGroups: !Ref SecurityGroups, AssignPublicIp: !Ref WorkerPublicIp}

  # ---- Queries

  Database:
    Type: AWS::Glue::Database
    Properties:
      CatalogId: !Ref AWS::AccountId
      DatabaseInput: {Name: !Sub "hlsvi_${Stage}"}

  LedgerTable:
    Type: AWS::Glue::Table
    Properties:
      CatalogId: !Ref AWS::AccountId
      DatabaseName: !Ref Database
      TableInput:
        Name: ledger
        Description: Of several rows for one granule and attempt, the one with the highest seq stands.
        TableType: EXTERNAL_TABLE
        PartitionKeys: [{Name: order_name, Type: string}]
        Parameters:
          projection.enabled: "true"
          projection.order_name.type: injected
          storage.location.template: !Join ["", [!Sub "s3://hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}", "/state/order=$", "{order_name}/ledger/"]]
        StorageDescriptor:
          Location: !Sub s3://hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/state/
          InputFormat: org.apache.hadoop.hive.ql.io.parquet.MapredParquetInputFormat
          OutputFormat: org.apache.hadoop.hive.ql.io.parquet.MapredParquetOutputFormat
          SerdeInfo: {SerializationLibrary: org.apache.hadoop.hive.ql.io.parquet.serde.ParquetHiveSerDe}
          Columns:
            - {Name: outcome, Type: string}
            - {Name: platform, Type: string}
            - {Name: acquisition_date, Type: date}
            - {Name: granule_id, Type: string}
            - {Name: attempt, Type: bigint}
            - {Name: last_modified_date, Type: timestamp}
            - {Name: key, Type: string}
            - {Name: seq, Type: bigint}
            - {Name: state, Type: string}
            - {Name: tile, Type: string}
            - {Name: failure_class, Type: string}
            - {Name: cause, Type: string}
            - {Name: job_id, Type: string}
            - {Name: core_seconds, Type: double}
            - {Name: peak_memory_mb, Type: double}
            - {Name: bytes, Type: bigint}
            - {Name: cloud_cover, Type: double}
            - {Name: delivery, Type: string}

  S3InventoryTable:
    Type: AWS::Glue::Table
    Properties:
      CatalogId: !Ref AWS::AccountId
      DatabaseName: !Ref Database
      TableInput:
        Name: s3_inventory
        TableType: EXTERNAL_TABLE
        PartitionKeys: [{Name: dt, Type: string}]
        Parameters:
          projection.enabled: "true"
          projection.dt.type: date
          projection.dt.format: yyyy-MM-dd-HH-mm
          # Partitions are counted off from the start, so it must be on the hour.
          projection.dt.range: 2026-01-01-00-00,NOW
          projection.dt.interval: "1"
          projection.dt.interval.unit: HOURS
        StorageDescriptor:
          Location: !Sub s3://hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/s3-inventory/hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/logs/hive/
          InputFormat: org.apache.hadoop.hive.ql.io.SymlinkTextInputFormat
          OutputFormat: org.apache.hadoop.hive.ql.io.IgnoreKeyTextOutputFormat
          SerdeInfo: {SerializationLibrary: org.apache.hadoop.hive.ql.io.parquet.serde.ParquetHiveSerDe}
          Columns:
            - {Name: bucket, Type: string}
            - {Name: key, Type: string}
            - {Name: last_modified_date, Type: timestamp}

  LogsView:
    Type: AWS::Glue::Table
    Properties:
      CatalogId: !Ref AWS::AccountId
      DatabaseName: !Ref Database
      TableInput:
        Name: logs
        Description: A row for each log in the newest S3 Inventory. Its outcome is the folder, success or failure.
        TableType: VIRTUAL_VIEW
        Parameters: {presto_view: "true"}
        ViewExpandedText: /* Presto View */
        ViewOriginalText: !Sub
          - "/* Presto View: ${Encoded} */"
          - Encoded: !Base64
              Fn::Sub: >-
                {"catalog": "awsdatacatalog", "schema": "hlsvi_${Stage}",
                "columns": [{"name": "outcome", "type": "varchar"}, {"name": "platform", "type": "varchar"},
                {"name": "acquisition_date", "type": "date"}, {"name": "granule_id", "type": "varchar"},
                {"name": "attempt", "type": "bigint"}, {"name": "last_modified_date", "type": "timestamp"},
                {"name": "key", "type": "varchar"}],
                "originalSql": "SELECT regexp_extract(key, '/outcome=([a-z]+)/', 1) AS outcome,
                regexp_extract(key, '/granule_id=HLS[.]([LS]30)', 1) AS platform,
                CAST(regexp_extract(key, '/acquisition_date=([0-9-]+)/', 1) AS date) AS acquisition_date,
                regexp_extract(key, '/granule_id=([^/]+)/', 1) AS granule_id,
                CAST(regexp_extract(key, '/attempt=([0-9]+)[.]json', 1) AS bigint) AS attempt,
                last_modified_date, key
                FROM s3_inventory
                WHERE key LIKE 'state/order=%/logs/outcome=%'
                AND dt >= CAST(current_date - INTERVAL '21' DAY AS varchar)
                AND dt = (SELECT max(dt) FROM s3_inventory WHERE dt >= CAST(current_date - INTERVAL '21' DAY AS varchar))"}
        PartitionKeys: []
        StorageDescriptor:
          SerdeInfo: {Name: "-", SerializationLibrary: "-"}  # Athena refuses a view that has none
          Columns:
            - {Name: outcome, Type: string}
            - {Name: platform, Type: string}
            - {Name: acquisition_date, Type: date}
            - {Name: granule_id, Type: string}
            - {Name: attempt, Type: bigint}
            - {Name: last_modified_date, Type: timestamp}
            - {Name: key, Type: string}

  WorkGroup:
    Type: AWS::Athena::WorkGroup
    Properties:
      Name: !Sub hlsvi-${Stage}
      RecursiveDeleteOption: true
      WorkGroupConfiguration:
        ResultConfiguration: {OutputLocation: !Sub "s3://hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/athena/"}

  StatusQuery:
    Type: AWS::Athena::NamedQuery
    Properties:
      Name: Overall status by latest attempt
      Database: !Ref Database
      WorkGroup: !Ref WorkGroup
      QueryString: |
        SELECT state, count(*) AS granules
        FROM (
          SELECT state, row_number() OVER (PARTITION BY granule_id ORDER BY attempt DESC, seq DESC) AS place
          FROM ledger WHERE order_name = 'default'
        ) AS ranked
        WHERE place = 1
        GROUP BY state ORDER BY state

  ProgressQuery:
    Type: AWS::Athena::NamedQuery
    Properties:
      Name: Progress by year
      Database: !Ref Database
      WorkGroup: !Ref WorkGroup
      QueryString: |
        SELECT year(acquisition_date) AS acquisition_year, platform,
          count_if(state = 'succeeded') AS succeeded,
          count_if(state = 'failed') AS failed
        FROM (
          SELECT acquisition_date, platform, state,
            row_number() OVER (PARTITION BY granule_id ORDER BY attempt DESC, seq DESC) AS place
          FROM ledger WHERE order_name = 'default'
        ) AS ranked
        WHERE place = 1
        GROUP BY 1, 2 ORDER BY 1, 2

  LogsStatusQuery:
    Type: AWS::Athena::NamedQuery
    Properties:
      Name: Overall status from the logs
      Database: !Ref Database
      WorkGroup: !Ref WorkGroup
      QueryString: |
        SELECT outcome, count(*) AS granules
        FROM (
          SELECT outcome, row_number() OVER (PARTITION BY granule_id ORDER BY attempt DESC) AS place
          FROM logs WHERE key LIKE 'state/order=default/%'
        ) AS ranked
        WHERE place = 1
        GROUP BY outcome ORDER BY outcome

Outputs:
  Stage: {Value: !Ref Stage}
  Engine: {Value: batch}
  State: {Value: !Sub "s3://hlsvi-${Stage}-${AWS::AccountId}-${AWS::Region}/state"}
  Source: {Value: !Sub "s3://${SourceBucket}"}
  ThumbnailSource: {Value: !Sub "s3://${ThumbnailBucket}"}
  Output: {Value: !Sub "s3://${OutputBucket}"}
  JobQueue: {Value: !Ref JobQueue}
  JobDefinition: {Value: !Sub "hlsvi-${Stage}"}
  EventQueue: {Value: !Ref Events}
  EventRule: {Value: !Ref FinishedJobs}
  Responses: {Value: !If [HasResponses, !Ref Responses, none]}
  EarthdataSecret: {Value: !If [HasEarthdata, !Ref EarthdataCredentials, none]}
  EarthdataLoginSecret: {Value: !If [HasEarthdata, !Ref EarthdataLoginSecret, none]}
  ReaderRole: {Value: !If [HasReaderRole, !Ref ReaderRole, none]}
  OutputAcl: {Value: !If [HasAcl, !Ref OutputAcl, none]}
  OutputKmsKey: {Value: !If [HasKmsKey, !Ref OutputKmsKey, none]}
  WorkerRole: {Value: !GetAtt WorkerRole.Arn}
  WorkerProfile: {Value: !Ref WorkerProfile}
  JobRole: {Value: !GetAtt JobRole.Arn}
